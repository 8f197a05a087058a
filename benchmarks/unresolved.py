"""A closure on a coarse grid against plain solves on that grid and on finer ones.

pneusa fit --config examples/learn_unresolved_scales --out RUN
python -m benchmarks.unresolved RUN
"""

import argparse
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from pneusa import Simulator, config
from pneusa.data import Custom
from pneusa.errors import BlowUpError
from pneusa.evaluation.scores import Reference, solved_reference
from pneusa.problem.discretisation import Discretisation
from pneusa.progress import SHOW_PROGRESS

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
def measure(method: str, simulator: Simulator, data: Custom, reference: Reference) -> Row:
    problem = simulator.problem.select(data.test_problem.samples)
    discrete, seconds = Discretisation(problem, torch.float32), np.inf
    initial, time_grid = discrete.initial_state(), simulator.time_grid(discrete)
    try:
        for _ in range(REPEATS):
            started = process_time()
            states, _ = simulator.solve(discrete, initial, time_grid)
            seconds = min(seconds, process_time() - started)
    except BlowUpError:
        return Row(method, discrete.grid.size, np.inf, np.inf, np.inf, np.inf)
    misfit = reference.misfit(reference.read(discrete, states))
    early, whole = misfit.overall(misfit.times <= data.problem.t_train), misfit.overall()
    largest = float(states.abs().max())
    return Row(method, discrete.grid.size, early.mean(), whole.mean(), largest, seconds)


def compare(run: Path) -> list[Row]:
    settings = config.read(run / "config.yaml")["data"]["init_args"]
    data, trained = Custom(**settings), Simulator.from_config(run)
    reference = solved_reference(data, Discretisation(data.test_problem), "finer")
    substeps = ceil(data.output_times[1] / (trained.stepping.step or np.inf) - 1e-9) or 1
    print(f"The reference's largest value is {float(reference.fields['u'].abs().max()):.3g}.")
    rows = [measure("closure", trained, data, reference)]
    plain: dict[str, Any] = {"closure": None, "inputs": None, "targets": None, "step": None}
    for name, (text, dealias) in FORMS.items():
        for label, factor, more in ((name + QUARTERED, 1, 4), *((name, f, f) for f in REFINEMENTS)):
            axes = {"x": settings["axes"]["x"] | {"points": round(factor * data.problem.points[0])}}
            changes = {"equations": {"u": text}, "dealias": dealias, "axes": axes}
            simulator = Simulator.from_config(
                run, **plain, **changes, substeps=ceil(substeps * more)
            )
            rows.append(measure(label, simulator, data, reference))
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
