"""Callbacks that turn a test run into metrics, figures and a run folder."""

from pathlib import Path

from lightning import Callback

from .diagnostics import Advice, Diagnostics
from .errors import Extrapolation, Gain, WindowedError
from .figures import Figures
from .learned_figures import LearnedFigures
from .learning import IfScored, Learned
from .run_folder import RunFolder
from .summary import Summary

__all__ = [
    "Advice",
    "Diagnostics",
    "Extrapolation",
    "Figures",
    "Gain",
    "Learned",
    "LearnedFigures",
    "RunFolder",
    "Summary",
    "WindowedError",
    "standard_callbacks",
]


def standard_callbacks(
    folder: Path | None = None, *, figures: bool = True, solution: bool = True
) -> list[Callback]:
    """All of them, in an order in which each finds the metrics it needs."""
    scores = (WindowedError(), Gain(), Extrapolation())
    callbacks: list[Callback] = [*map(IfScored, scores), Diagnostics(), Advice(), Learned()]
    if folder is not None:
        where = folder / "figures"
        callbacks += [IfScored(Figures(where)), LearnedFigures(where)] if figures else []
        callbacks.append(RunFolder(folder, solution=solution))
    return callbacks
