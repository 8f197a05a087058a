"""Discovery from `u: 0` on PySINDy's three public files, beside PySINDy's own weak form.

python -m benchmarks.discovery                    # the three files
python -m benchmarks.discovery --files kdv --noise 0.5 --contenders pneusa --draws 3
python -m benchmarks.discovery --systems lambda_omega gray_scott --noise 0.1 --draws 2
"""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import xarray as xr
from scipy.io import loadmat

import pneusa
from pneusa.data import Custom
from pneusa.discovery.candidates import Library, spell
from pneusa.discovery.outliers import screen
from pneusa.discovery.selection import select
from pneusa.models import Direct

Weights = Mapping[str, float]
# The terms that are found, and the weights of the true terms if a contender is told them.
Found = tuple[Weights, Weights | None]

# PySINDy is tuned on other draws than those that are scored.
_TUNING_SEEDS, _FIRST_SEED = range(3), 1000


@dataclass(frozen=True)
class Task:
    """`points` is the solver's grid, and `widths` are those tried for PySINDy in x and in t."""

    file: str
    field: str
    time: str
    truth: Weights
    points: int
    widths: tuple[tuple[float, ...], tuple[float, ...]]

    def read(self, folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        arrays = loadmat(folder / self.file)
        return arrays["x"].ravel(), arrays[self.time].ravel(), arrays[self.field].real

    def error(self, found: Weights) -> float:
        return worst_error(found, self.truth)


_NARROW = (1 / 40, 1 / 20, 1 / 10), (1 / 20, 1 / 8)
_WIDE = (1 / 10, 1 / 5), (1 / 8, 1 / 3)
TASKS = {
    "burgers": Task("pysindy/burgers.mat", "usol", "t", {"u*u_x": -1, "u_xx": 0.1}, 128, _WIDE),
    "kdv": Task("pysindy/kdv.mat", "usol", "t", {"u*u_x": -6, "u_xxx": -1}, 192, _WIDE),
    "ks": Task(
        "pysindy/kuramoto_sivishinky.mat",
        "uu",
        "tt",
        {"u*u_x": -1, "u_xx": -1, "u_xxxx": -1},
        128,
        _NARROW,
    ),
    "pinns_kdv": Task("KdV.mat", "uu", "tt", {"u*u_x": -1, "u_xxx": -0.0025}, 256, _NARROW),
    "allen_cahn": Task("AC.mat", "uu", "tt", {"u_xx": 1e-4, "u": 5, "u**3": -5}, 512, _NARROW),
    "shock": Task(
        "burgers_shock.mat", "usol", "t", {"u*u_x": -1, "u_xx": 0.01 / np.pi}, 512, _NARROW
    ),
}
_SPIRAL = "tanh(sqrt(x^2 + y^2))*{}(atan2(y, x) - sqrt(x^2 + y^2))"
_SPOTS = "{}*exp(-400*(x^2 + 2*y^2)) + {}*exp(-500*((x - 0.12)^2 + (y + 0.1)^2))"
# Reaction–diffusion systems on a periodic square: its side, the last time, the terms and the start.
SYSTEMS: dict[str, tuple[float, float, dict[str, Weights], dict[str, str]]] = {
    "lambda_omega": (
        20,
        10,
        {
            "u": {"laplace(u)": 0.1, "u": 1, "u**3": -1, "u*v**2": -1, "u**2*v": 1, "v**3": 1},
            "v": {"laplace(v)": 0.1, "v": 1, "u**3": -1, "u*v**2": -1, "u**2*v": -1, "v**3": -1},
        },
        {"u": _SPIRAL.format("cos"), "v": _SPIRAL.format("sin")},
    ),
    "gray_scott": (
        0.5,
        1000,
        {
            "u": {"laplace(u)": 2e-5, "1": 0.04, "u": -0.04, "u*v**2": -1},
            "v": {"laplace(v)": 1e-5, "v": -0.1, "u*v**2": 1},
        },
        {"u": "1 + " + _SPOTS.format(-0.5, -0.5), "v": _SPOTS.format(0.25, 0.3)},
    ),
}


def worst_error(found: Weights, truth: Weights) -> float:
    """The worst weight's relative error; infinite unless the terms are exactly right."""
    if found.keys() != truth.keys():
        return np.inf
    return max(abs(found[term] / weight - 1) for term, weight in truth.items())


def noisy(u: np.ndarray, share: float, seed: int) -> np.ndarray:
    draw = np.random.default_rng([seed, round(1000 * share)]).standard_normal(u.shape)
    return u + share * np.sqrt(np.mean(u**2)) * draw


def weak_sindy(task: Task, folder: Path, share: float) -> Callable[[np.ndarray], Found]:
    """With the widths, optimiser and threshold that are most often right, and then closest."""
    from benchmarks.contenders.weak_sindy import OPTIMISERS

    u, scores = task.read(folder)[2], {}
    for library in _libraries(task.file, folder):
        draws = [library.regression(noisy(u, share, seed)) for seed in _TUNING_SEEDS]
        error = np.mean([task.error(draw.given([*task.truth])) for draw in draws])
        wrong = {
            setting: sum(len(draw.sparse(*setting).keys() ^ task.truth.keys()) for draw in draws)
            for setting in OPTIMISERS
        }
        for kind in {kind for kind, _ in OPTIMISERS}:
            fewest = min(count for setting, count in wrong.items() if setting[0] == kind)
            best = [s for s, count in wrong.items() if s[0] == kind and count == fewest]
            # The middle of the widest range of thresholds is the likeliest to suit other draws.
            scores[library, best[len(best) // 2]] = fewest, error, -len(best), kind
    library, setting = min(scores, key=scores.__getitem__)
    print(f"  PySINDy: widths {np.round(library.widths, 3)}, {setting[0]} at {setting[1]:.2g}")

    def find(values: np.ndarray) -> Found:
        regression = library.regression(values)
        return regression.sparse(*setting), regression.given([*task.truth])

    return find


@lru_cache(maxsize=1)
def _libraries(file: str, folder: Path) -> list[Any]:
    from benchmarks.contenders.weak_sindy import WeakLibrary

    [task] = [task for task in TASKS.values() if task.file == file]
    x, t, _ = task.read(folder)
    return [WeakLibrary(x, t, widths) for widths in product(*task.widths)]


def case(task: Task, folder: Path, u: np.ndarray) -> Custom:
    x, t, _ = task.read(folder)
    snapshots = xr.DataArray(u, {"x": x, "t": t})
    return Custom(
        equations={"u": 0},
        axes={
            "x": {"range": [x[0], 2 * x[-1] - x[-2]], "points": task.points, "boundary": "periodic"}
        },
        initial={"u": snapshots.isel(t=0, drop=True)},
        t_end=float(t[-1]),
        observations={"u": snapshots},
    )


def whole_run(task: Task, folder: Path, share: float) -> Callable[[np.ndarray], Found]:
    def find(values: np.ndarray) -> Found:
        data, model = case(task, folder, values), Direct(discover=True)
        metrics = pneusa.solve(data, model, enable_progress_bar=False).metrics
        is_kept = metrics.get("guard", {}).get("kept")
        return metrics["formula"]["weights"]["u"] if is_kept else {}, None

    return find


def selection_alone(task: Task, folder: Path, share: float) -> Callable[[np.ndarray], Found]:
    def find(values: np.ndarray) -> Found:
        data = case(task, folder, values)
        assert data.all_observations is not None
        seen = screen(data.all_observations, data.problem)
        return select(data.problem, seen, Library()).chosen["u"].weights, None

    return find


def two_fields(name: str, share: float, draws: int) -> None:
    """Whole runs on 101 snapshots of 64 × 64 points."""
    side, end, truth, initial = SYSTEMS[name]
    axis = {"range": [-side / 2, side / 2], "points": 64, "boundary": "periodic"}
    box: Any = {"axes": {"x": axis, "y": axis}, "t_end": end, "outputs": 101, "reference": "none"}
    equations = {field: spell(terms) for field, terms in truth.items()}
    data = Custom(equations=equations, initial=initial, estimate_error=False, **box)
    exact = pneusa.solve(data, Direct(), enable_progress_bar=False).solution
    for seed in range(_FIRST_SEED, _FIRST_SEED + 2 * draws, 2):
        seen = {
            field: exact[field].copy(data=noisy(exact[field].values, share, seed + index))
            for index, field in enumerate(truth)
        }
        started, zeros = process_time(), dict.fromkeys(truth, 0)
        data = Custom(equations=zeros, initial=zeros, observations=seen, **box)
        metrics = pneusa.solve(data, Direct(discover=True), enable_progress_bar=False).metrics
        error = max(worst_error(metrics["formula"]["weights"][f], truth[f]) for f in truth)
        print(
            f"{name}, {share:.0%} noise: {metrics['formula']['terms']}, {error:.2%} off, "
            f"kept: {metrics['guard']['kept']}; {process_time() - started:.0f} CPU seconds",
            flush=True,
        )


def write_example(path: Path) -> None:
    equation = "-u*u_x - u_xx - u_xxxx"
    data = Custom(
        equations={"u": equation},
        axes={"x": {"range": [0, 32], "points": 128, "boundary": "periodic"}},
        initial={"u": "cos(pi*x/8)*(1 + sin(pi*x/16)) + sin(3*pi*x/16)"},
        t_end=20,
        outputs=41,
        reference="none",
    )
    u = pneusa.solve(data, Direct(), enable_progress_bar=False).solution.u[:, ::2]
    table = u.copy(data=noisy(u.values, 0.1, 0)).to_dataframe().to_csv(float_format="%.4g")
    note = f"# Made by pneusa (benchmarks/discovery.py) from u_t = {equation}, with 10% noise"
    path.write_text(f"{note}\n{table}")


CONTENDERS = {"pneusa": whole_run, "selection": selection_alone, "pysindy": weak_sindy}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("../shared/data"))
    parser.add_argument("--files", nargs="+", choices=list(TASKS), default=list(TASKS)[:3])
    parser.add_argument("--noise", nargs="+", type=float, default=[0.2, 0.5, 1.0])
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, help="in place of the files")
    parser.add_argument("--example", type=Path, help="only write the example's CSV file there")
    arguments = parser.parse_args()
    if arguments.example:
        write_example(arguments.example)
        return
    if arguments.systems:
        for name, share in product(arguments.systems, arguments.noise):
            two_fields(name, share, arguments.draws)
        return
    if not arguments.folder.is_dir():
        parser.error(f"{arguments.folder} is no folder. Give that of the public files as --folder.")
    for name, share, contender in product(arguments.files, arguments.noise, arguments.contenders):
        task, errors, told, seconds = TASKS[name], [], [], []
        find, u = (
            CONTENDERS[contender](task, arguments.folder, share),
            task.read(arguments.folder)[2],
        )
        for seed in range(_FIRST_SEED, _FIRST_SEED + arguments.draws):
            started = process_time()
            found, given = find(noisy(u, share, seed))
            seconds.append(process_time() - started)
            errors.append(task.error(found))
            told += [task.error(given)] if given else []
        right = [error for error in errors if error < np.inf]
        hinted = f" ({np.median(told):.2%} if told the terms)" if told else ""
        print(
            f"{name}, {share:.0%} noise, {contender}: right in {len(right)} of {len(errors)}, "
            f"with a median error of {np.median(right or np.nan):.2%}{hinted}; "
            f"{np.median(seconds):.1f} CPU seconds a draw, at most {max(seconds):.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
