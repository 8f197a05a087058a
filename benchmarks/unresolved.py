"""A closure on a coarse grid against plain solves on that grid and on finer ones.

pneusa fit --config examples/learn_unresolved_scales --out RUN
python -m benchmarks.unresolved RUN
"""

import argparse
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from time import process_time

import numpy as np
import torch
from matplotlib.figure import Figure

import pneusa
from pneusa import config
from pneusa.data import Custom
from pneusa.data.scoring import Misfit, Reference
from pneusa.errors import BlowUpError
from pneusa.models import Direct
from pneusa.problem.discretisation import Discretisation
from pneusa.progress import SHOW_PROGRESS
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import System, direct_system
from pneusa.solvers.time_grid import TimeGrid

# The same equation on paper. On a coarse grid they alias differently.
FORMS = {
    "conservative": ("-u_xx - u_xxxx - diff(u**2, x)/2", False),
    "advective": ("-u_xx - u_xxxx - u*u_x", False),
    "skew-symmetric": ("-u_xx - u_xxxx - (u*u_x + diff(u**2, x))/3", False),
    "dealiased": ("-u_xx - u_xxxx - u*u_x", True),
}
REFINEMENTS = (1, 1.25, 1.5, 2)
REPEATS = 2
QUARTERED = ", a quarter of the step"


@dataclass(frozen=True)
class Row:
    method: str
    points: int
    # Means over the held-out states, up to t_train and up to t_end.
    early: float
    whole: float
    # The largest |u| of any state at any time.
    largest: float
    seconds: float


@torch.no_grad()
def measure(method: str, system: System, time_grid: TimeGrid, reference: Reference) -> Row:
    discrete, seconds = system.discrete, np.inf
    rollout, initial = Rollout(system, time_grid.integrator), discrete.initial_state()
    try:
        for _ in range(REPEATS):
            started = process_time()
            states = rollout(initial, time_grid)
            seconds = min(seconds, process_time() - started)
    except BlowUpError:
        return Row(method, discrete.grid.size, np.inf, np.inf, np.inf, np.inf)
    fields = discrete.fields(states, reference.coordinates)
    misfit = Misfit.between(fields, reference.fields, reference.times)
    early, whole = misfit.overall(misfit.times <= discrete.problem.t_train), misfit.overall()
    return Row(
        method, discrete.grid.size, early.mean(), whole.mean(), float(states.abs().max()), seconds
    )


def compare(run: Path) -> list[Row]:
    settings = config.read(run / "config.yaml")["data"]["init_args"]
    result = pneusa.solve(run / "config.yaml", checkpoint=run, enable_progress_bar=False)
    model, data = result.model, Custom(**settings)
    assert isinstance(model, Direct)
    discrete, times = Discretisation(data.test_problem, torch.float32), data.test_problem.times
    reference, used = data.reference(discrete), result.metrics["integrator"]
    substeps = used["steps"] // (len(times) - 1)
    closed = direct_system(discrete).closed_by(model.term(1.0))
    print(f"The reference's largest value is {float(reference.fields['u'].abs().max()):.3g}.")
    rows = [measure("closure", closed, TimeGrid.dividing(used["name"], times, substeps), reference)]
    for name, (text, dealias) in FORMS.items():
        posed = Custom(**settings | {"equations": {"u": text}, "dealias": dealias}).test_problem
        for factor in REFINEMENTS:
            axes = tuple(axis.with_cells(round(factor * axis.cells)) for axis in posed.axes)
            system = direct_system(Discretisation(replace(posed, axes=axes), torch.float32))
            time_grid = TimeGrid.dividing(used["name"], times, ceil(substeps * factor))
            rows.append(measure(name, system, time_grid, reference))
            if factor == 1:
                time_grid = TimeGrid.dividing(used["name"], times, 4 * substeps)
                rows.append(measure(f"{name}{QUARTERED}", system, time_grid, reference))
    return rows


def draw(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    plot = figure.subplots()
    for method in dict.fromkeys(row.method.removesuffix(QUARTERED) for row in rows):
        own = [row for row in rows if row.method == method and np.isfinite(row.early)]
        style, size = ("k*", 14) if method == "closure" else ("o-", 5)
        plot.loglog([r.seconds for r in own], [r.early for r in own], style, ms=size, label=method)
        for row in own:
            place = (row.seconds, row.early)
            plot.annotate(str(row.points), place, (6, 2), textcoords="offset points", fontsize=7)
    plot.set(
        xlabel="CPU seconds for all held-out states, up to t_end", ylabel="relative $\\ell_2$ error"
    )
    plot.set_title("Kuramoto–Sivashinsky up to t_train; the numbers are grid points")
    plot.legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--figure", type=Path, default=Path("docs/figures/unresolved.png"))
    arguments = parser.parse_args()
    SHOW_PROGRESS.set(False)
    rows = compare(arguments.run)
    print("| Method | Points | Error to t_train | Error to t_end | Largest value | Seconds |")
    print("|---" * 6 + "|")
    for row in rows:
        errors = " | ".join(f"{error:.2e}" for error in (row.early, row.whole, row.largest))
        print(f"| {row.method} | {row.points} | {errors} | {row.seconds:.2f} |")
    arguments.figure.parent.mkdir(parents=True, exist_ok=True)
    draw(rows).savefig(arguments.figure, dpi=110)


if __name__ == "__main__":
    main()
