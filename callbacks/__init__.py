"""Callbacks that show a run, and turn its test into metrics, figures and a run folder."""

from pathlib import Path

from lightning import Callback

from .diagnostics import Advice, Diagnostics
from .errors import Extrapolation, Gain, WindowedError
from .figures import Animation, Figures
from .learned_figures import LearnedFigures
from .learning import Learned
from .run_folder import RunFolder, Warnings
from .summary import Summary
from .watching import (
    Comparison,
    FormulaText,
    IterationLines,
    LossChart,
    ProgressLines,
    ResidualPictures,
)

__all__ = [
    "Advice",
    "Animation",
    "Comparison",
    "Diagnostics",
    "Extrapolation",
    "Figures",
    "FormulaText",
    "Gain",
    "IterationLines",
    "Learned",
    "LearnedFigures",
    "LossChart",
    "ProgressLines",
    "ResidualPictures",
    "RunFolder",
    "Summary",
    "Warnings",
    "WindowedError",
    "standard_callbacks",
]


def standard_callbacks(
    folder: Path | None = None,
    *,
    figures: bool = True,
    solution: bool = True,
    animate: bool = False,
) -> list[Callback]:
    """The callbacks of a run from the command line, but for its printed summary.

    They are in an order in which each finds the metrics that it needs.

    Args:
        folder: The run folder. Without one, they only fill `model.evaluation.metrics`.
        figures: Write figures/*.png.
        solution: Write solution.nc.
        animate: Write figures/fields.gif.
    """
    callbacks: list[Callback] = [WindowedError(), Gain(), Extrapolation()]
    callbacks += [Diagnostics(), Advice(), Learned(), Warnings()]
    callbacks += [Comparison(), FormulaText(), LossChart(), ResidualPictures(), IterationLines()]
    if folder is not None:
        where = Path(folder) / "figures"
        callbacks += [Figures(where), LearnedFigures(where)] * figures + [
            Animation(where)
        ] * animate
        callbacks.append(RunFolder(folder, solution=solution))
    return callbacks
