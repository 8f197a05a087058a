"""What limits a run's accuracy, and what to do about it. None of this needs a reference."""

from collections.abc import Mapping

import numpy as np

from pneusa.errors import warn
from pneusa.evaluation.scores import Misfit
from pneusa.problem.problem import Problem
from pneusa.solvers.time_grid import Stepping

# The check that holds what is left of the error once the time step has none.
GRID_ERROR = "grid vs finer"
# An error above this draws a warning, and so does rounding above the second.
INACCURATE, _ROUNDED = 1e-2, 1e-4


def error_sources(checks: Mapping[str, Misfit], method: str) -> dict[str, float]:
    """A method's error, split by the differences between ever better solves."""
    own = "background" if method in ("structured", "closure") else "network"
    names = {
        own: f"{method} vs direct",
        "rounding": "direct vs double precision",
        "time step": "direct vs half step",
        "grid": GRID_ERROR,
    }
    return {
        source: float(checks[name].by_field().mean())
        for source, name in names.items()
        if name in checks
    }


def remedy(source: str, method: str, problem: Problem, stepping: Stepping) -> str:
    """Only what this run does not do already."""
    if source == "background":
        options = ["train a closure"] * (method == "structured")
        options += ["raise --data.background_modes"] * (problem.background_modes != problem.modes)
        options += ["sharpen the background's coefficients"] * bool(problem.equation.replaced)
        return ", or ".join([*options, "use --model Direct"])
    if source == "time step":
        if stepping.stride > 1:
            return "lower --model.stride"
        if stepping.is_given:
            return "lower --model.step" if stepping.step else "raise --model.substeps"
        return "lower --model.tolerance" if stepping.tolerance else "set --model.tolerance"
    return {
        "network": "train it for longer, or use --model Direct",
        "rounding": "leave out trainer.precision",
        "grid": "lower --model.tolerance"
        if problem.chosen
        else "use more points, or leave them out",
    }[source]


def warn_if_inaccurate(
    checks: Mapping[str, Misfit],
    method: str,
    names: tuple[str, ...],
    problem: Problem,
    stepping: Stepping,
) -> None:
    """`names` are the fields that were compared. The worst field of the worst state counts."""
    sources = error_sources(checks, method)
    if not sources:
        return
    errors, cause = checks[f"{method} vs finer"].by_field(), max(sources, key=sources.__getitem__)
    worst = float(errors.max())
    if worst > (_ROUNDED if cause == "rounding" else INACCURATE):
        name, among = names[int(np.argmax(errors.max(axis=0)))], " in one state" * (len(errors) > 1)
        warn(
            f"The estimated error of {name} is {100 * worst:.2g}%{among}, mainly from the {cause}: "
            f"{remedy(cause, method, problem, stepping)}."
        )
