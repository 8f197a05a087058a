"""Learning from the public solutions of github.com/maziarraissi/PINNs, which FOLDER holds.

python -m benchmarks.learning FOLDER kdv kdv_noise scatter allen_cahn burgers
python -m benchmarks.learning configs/examples examples field_examples  # rewrites their CSVs
"""

import argparse
import json
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import numpy as np
from scipy.io import loadmat

import pneusa
from benchmarks.inverse import noisy
from pneusa import config
from pneusa.data import Custom
from pneusa.inverse.fit import Fit
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.observed import training_observations
from pneusa.inverse.stages import invert
from pneusa.inverse.uncertainty import assess
from pneusa.models import Direct
from pneusa.networks import LocalClosure
from pneusa.solvers.time_grid import Stepping

DRAWS = 60
BUMP = "1 - 0.6*exp(-((x - 0.4)/0.15)^2)"
BURGERS = {"constants": {"a": 1, "nu": 0.02}, "initial": {"u": "sin(pi*x)/2 + cos(2*pi*x)/4"}}


def line(points: int, boundary: str = "periodic") -> dict[str, Any]:
    return {"x": {"range": [-1, 1], "points": points, "boundary": boundary}}


def show(title: str, data: Custom, model: Direct, **trainer: Any) -> None:
    started = process_time()
    metrics = pneusa.solve(data, model, enable_progress_bar=False, **trainer).metrics
    keys = ("constants", "standard_errors", "grid_shifts", "formula", "fit", "error", "warnings")
    found = json.dumps({key: metrics[key] for key in keys if metrics.get(key)})
    print(f"{title}, {process_time() - started:.0f} CPU seconds: {found}", flush=True)


def noisy_kdv(folder: Path, scratch: Path, noise: float, seed: int = 0, **changes: Any) -> Custom:
    file = loadmat(folder / "KdV.mat")
    u = file["uu"] + noise * file["uu"].std() * np.random.default_rng(seed).normal(size=(512, 201))
    np.savez(scratch / "kdv.npz", u=u, x=file["x"].ravel(), t=file["tt"].ravel())
    settings: dict[str, Any] = {
        "equations": {"u": "-a*u*u_x - b*u_xxx"},
        "constants": {"a": 2, "b": 0.00125},
        "learn": ["a", "b"],
        "axes": line(128),
        "initial": {"u": "cos(pi*x)"},
        "t_end": 1,
        "observations": {"path": scratch / "kdv.npz"},
    }
    return Custom(**settings | changes)


def kdv(folder: Path, scratch: Path) -> None:
    show("KdV", noisy_kdv(folder, scratch, 0.0), Direct())


def kdv_noise(folder: Path, scratch: Path) -> None:
    show(
        "KdV, 1% noise",
        noisy_kdv(folder, scratch, 0.01, constants={"a": 0.5, "b": 0.005}),
        Direct(),
    )


def scatter(folder: Path, scratch: Path) -> None:
    """Up to t = 0.3 only, to make many draws affordable."""
    found, claimed = [], []
    constants = {"a": 2.0, "b": 0.00125}
    for seed in range(DRAWS):
        data = noisy_kdv(folder, scratch, 0.01, seed, t_train=0.3, axes=line(64))
        fit = Fit.of(data.problem, training_observations(data), Stepping("etdrk4", 0.005))
        fit = invert(fit.at(fit.estimate.with_constants(constants)), is_near=seed > 0)
        constants = fit.constants
        found.append(list(fit.constants.values()))
        claimed.append(list(assess(Laplace(fit), grid=False).standard_errors.values()))
    spread, errors = np.std(found, axis=0, ddof=1), np.array(claimed, dtype=float).mean(axis=0)
    print(f"{DRAWS} draws of (a, b): mean {np.mean(found, axis=0)}, scatter {spread}, ", end="")
    print(f"standard error {errors}, ratio {errors / spread}", flush=True)


def allen_cahn(folder: Path, scratch: Path, noise: float = 0.0) -> None:
    found = loadmat(folder / "AC.mat")
    u = found["uu"] + noise * found["uu"].std() * np.random.default_rng(0).normal(size=(512, 201))
    np.savez(scratch / "ac.npz", u=u, x=found["x"].ravel(), t=found["tt"].ravel())
    file = {"path": folder / "AC.mat", "fields": {"u": "uu"}, "coords": {"x": "x", "t": "tt"}}
    data = Custom(
        equations={"u": "1e-4*u_xx"},
        axes=line(512),
        initial={"u": "x**2*cos(pi*x)"},
        t_train=0.5,
        t_end=1,
        observations={"path": scratch / "ac.npz"} if noise else file,
        reference=file,
    )
    show(f"Allen–Cahn, {noise:.0%} noise", data, Direct(closure=LocalClosure()), max_steps=10)


def allen_cahn_noise(folder: Path, scratch: Path) -> None:
    allen_cahn(folder, scratch, 0.01)


def burgers(folder: Path, scratch: Path) -> None:
    file = loadmat(folder / "burgers_shock.mat")
    i, j = np.divmod(np.random.default_rng(0).choice(256 * 99, 200, replace=False), 99)
    x, t = file["x"].ravel(), file["t"].ravel()
    np.savez(scratch / "points.npz", x=x[i], t=t[j + 1], u=file["usol"][i, j + 1])
    for points in (127, 255, 511):
        data = Custom(
            equations={"u": "nu*u_xx - u*u_x"},
            constants={"nu": "0.02/pi"},
            learn=["nu"],
            axes=line(points, "dirichlet"),
            initial={"u": "-sin(pi*x)"},
            t_end=1,
            observations={"path": scratch / "points.npz"},
        )
        title = f"Burgers, {points} points, truth {0.01 / np.pi:.6g}"
        show(title, data, Direct(tolerance=1e-4), precision="64-true")


def examples(folder: Path, scratch: Path) -> None:
    """Each example's observations are a solve of the true equation on 256 points."""
    rng = np.random.default_rng(0)
    for name, truth in (
        ("learn_constants", "-u*u_x - 0.0025*u_xxx"),
        ("learn_missing_terms", "0.005*u_xx + 5*u - 5*u**3"),
    ):
        given = config.read(folder / f"{name}.yaml")["data"]["init_args"]
        kept = {key: given[key] for key in ("initial", "t_end", "outputs")}
        data = Custom(equations={"u": truth}, axes=line(256), estimate_error=False, **kept)
        u = pneusa.solve(data, Direct(), precision="64-true", enable_progress_bar=False).solution.u
        note = f"# Made by pneusa (benchmarks/learning.py) from u_t = {truth}"
        if name == "learn_constants":
            table = u[1:].to_dataframe().sample(300, random_state=rng).sort_index()
            table["u"] += 0.01 * float(u.std()) * rng.normal(size=len(table))
            note += ", with 1% noise"
        else:
            table = u[:, ::4].to_dataframe()
        (folder / f"{name}.csv").write_text(f"{note}\n{table.to_csv(float_format='%.7g')}")


def field_examples(folder: Path, scratch: Path) -> None:
    """The same for the examples that learn a field, as tables with a column for each place."""
    for name, truth, points, noise, places in (
        ("learn_field", {"coefficients": {"k": BUMP}}, 64, 0.005, np.arange(1, 10) / 10),
        ("learn_initial_state", BURGERS, 256, 0.05, np.arange(64) / 32 - 1),
    ):
        given = config.read(folder / f"{name}.yaml")["data"]["init_args"] | truth
        given["axes"]["x"]["points"] = points
        unused = dict.fromkeys(["learn", "priors", "observations"]) | {"reference": "none"}
        data = Custom(**given | unused, estimate_error=False)
        [u] = pneusa.solve(data, Direct(), precision="64-true").solution.values()
        table = noisy(u.interp(x=places, method="cubic"), noise, 0).to_pandas()
        note = f"# Made by pneusa (benchmarks/learning.py), with {noise:.1%} noise"
        (folder / f"{name}.csv").write_text(f"{note}\n{table.to_csv(float_format='%.6g')}")


def main() -> None:
    known = (
        kdv,
        kdv_noise,
        scatter,
        allen_cahn,
        allen_cahn_noise,
        burgers,
        examples,
        field_examples,
    )
    cases: dict[str, Any] = {case.__name__: case for case in known}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="+", choices=list(cases))
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        for case in arguments.cases:
            cases[case](arguments.folder, Path(scratch))


if __name__ == "__main__":
    main()
