"""The failures that a user can fix. The command line prints them without a traceback."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class PneusaError(Exception):
    """A failure whose message says what to change."""


class InputError(PneusaError, ValueError):
    """A setting or a file can't be used."""


class BlowUpError(PneusaError, ArithmeticError):
    """A solution or a loss stopped being finite."""


class PneusaWarning(UserWarning):
    """The run goes on, but its answer may be less accurate than it looks."""


def warn(message: str) -> None:
    warnings.warn(message, PneusaWarning, stacklevel=3)


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or else lists them."""
    names = list(known)
    close = get_close_matches(str(name), names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(names)}."
