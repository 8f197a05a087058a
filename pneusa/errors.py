"""The failures that a user can fix. The command line prints them without a traceback."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from inspect import currentframe
from itertools import takewhile
from traceback import walk_stack


class PneusaError(Exception):
    """A failure whose message says what to change."""


class InputError(PneusaError, ValueError):
    """A setting or a file can't be used."""


class BlowUpError(PneusaError, ArithmeticError):
    """A solution or a loss stopped being finite."""


class DivergedError(BlowUpError):
    """A method has left the direct solution far behind."""


class UnresolvedError(InputError):
    """No affordable grid resolves a solution."""


class TooCostlyError(PneusaError):
    """A solve that only checks another one has given up."""


class PneusaWarning(UserWarning):
    """The run goes on, but its answer may be less accurate than it looks."""


_NOTES: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())
_IS_MUTED = ContextVar("is muted", default=False)


def warn(message: str) -> None:
    """While warnings are being noted, each is given only once."""
    if _IS_MUTED.get():
        return
    unaware = [notes for notes in _NOTES.get() if message not in notes]
    for notes in unaware:
        notes.append(message)
    if len(unaware) == len(_NOTES.get()):
        # At the user's own line.
        modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
        ours = takewhile(lambda name: name.partition(".")[0] in ("pneusa", "torch"), modules)
        warnings.warn(message, PneusaWarning, stacklevel=1 + len(list(ours)))


@contextmanager
def noting_warnings(earlier: Iterable[str] = ()) -> Iterator[list[str]]:
    """Keeps a list of pneusa's warnings, whatever Python's filters do with them."""
    before = _NOTES.set((*_NOTES.get(), notes := list(earlier)))
    try:
        yield notes
    finally:
        _NOTES.reset(before)


@contextmanager
def muted() -> Iterator[None]:
    """For a trial whose result is not the answer."""
    before = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(before)


def noted_warnings() -> list[str]:
    return list(_NOTES.get()[-1]) if _NOTES.get() else []


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or else lists them."""
    names = list(known)
    close = [known for known in names if known.lower() == str(name).lower()]
    close = close or get_close_matches(str(name), names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(names)}."
