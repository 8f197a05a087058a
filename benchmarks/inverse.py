"""Fits of initial states and coefficient fields, whose truth is known.

python -m benchmarks.inverse constants scatter --data FOLDER    # FOLDER holds PySINDy's files
python -m benchmarks.inverse heat ring --out runs/inverse
"""

import argparse
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.io import loadmat

import pneusa
from pneusa.data import Custom
from pneusa.models import Direct

# By file: its arrays, its equation, the true constants and the domain.
FILES: dict[str, tuple[str, str, str, dict[str, float], list[float]]] = {
    "burgers": ("usol", "t", "b*u_xx - a*u*u_x", {"a": 1, "b": 0.1}, [-8, 8]),
    "kdv": ("usol", "t", "-a*u*u_x - b*u_xxx", {"a": 6, "b": 1}, [-30, 30]),
    "kuramoto_sivishinky": (
        *("uu", "tt", "-a*u*u_x - b*u_xx - c*u_xxxx"),
        {"a": 1, "b": 1, "c": 1},
        [0, 32 * np.pi],
    ),
}
BUMPS = [(1.0, 0.2, 0.3, 0.12), (0.8, -0.35, -0.1, 0.15), (0.6, 0.15, -0.4, 0.1)]


def noisy(values: Any, share: float, seed: int) -> Any:
    size = float(np.sqrt(np.mean(values**2)))
    return values + share * size * np.random.default_rng(seed).normal(size=values.shape)


def solve(data: Custom, out: Path | None = None) -> tuple[dict[str, Any], str]:
    started = process_time()
    metrics = pneusa.solve(data, Direct(), out=out, enable_progress_bar=False).metrics
    return metrics, f"{process_time() - started:.0f} CPU seconds"


def snapshots(folder: Path, name: str, seed: int) -> Custom:
    """With 1% noise on every one, and constants that start 30% off."""
    array, time, equation, truth, ends = FILES[name]
    file = loadmat(folder / f"{name}.mat")
    mesh = {"t": file[time].ravel(), "x": file["x"].ravel()}
    u = noisy(xr.DataArray(file[array].real.T, mesh), 0.01, seed)
    return Custom(
        equations={"u": equation},
        constants={n: v * (0.7, 1.3)[at % 2] for at, (n, v) in enumerate(truth.items())},
        learn=[*truth, "initial.u"],
        axes={"x": {"range": ends, "points": len(u.x), "boundary": "periodic"}},
        initial={"u": u.isel(t=0, drop=True)},
        t_end=float(u.t[-1]),
        observations={"u": u},
    )


def constants(folder: Path, out: Path) -> None:
    for name, (*_, truth, _) in FILES.items():
        metrics, seconds = solve(snapshots(folder, name, 1))
        found, errors = metrics["constants"], metrics["standard_errors"]
        each = (f"{n} {found[n] / v - 1:+.4%} ± {errors[n] / v:.4%}" for n, v in truth.items())
        segments = metrics["fit"].get("segments", 1)
        print(f"{name}: {', '.join(each)}; {segments} segment(s), {seconds}", flush=True)


def scatter(folder: Path, out: Path) -> None:
    runs = [solve(snapshots(folder, "burgers", seed))[0] for seed in range(100, 130)]
    for name, truth in FILES["burgers"][3].items():
        misses = np.array([run["constants"][name] for run in runs]) - truth
        claimed = np.mean([run["standard_errors"][name] for run in runs])
        print(
            f"burgers, {len(runs)} draws: the standard error of {name} is "
            f"{claimed / misses.std(ddof=1):.2f} times its scatter; "
            f"the worst is {np.abs(misses).max() / truth:.3%} off"
        )


def heat(folder: Path, out: Path) -> None:
    """PINNacle's inverse problem: a = 2 + sin πx sin πy, which is known on the walls."""
    walls, errors = {"range": [-1, 1], "points": 20, "boundary": "walls"}, []
    for seed in range(1, 6):
        rng = np.random.default_rng(seed)
        t, (x, y) = rng.uniform(0, 1, 2500), rng.uniform(-1, 1, (2, 2500))
        u = np.exp(-t) * np.sin(np.pi * x) * np.sin(np.pi * y) + 0.1 * rng.normal(size=2500)
        data = Custom(
            equations={"u": "diff(a*u_x, x) + diff(a*u_y, y) + f"},
            definitions={
                "s": "sin(pi*x)*sin(pi*y)",
                "f": "-exp(-t)*(s + (2 + s)*laplace(s) + diff(s, x)^2 + diff(s, y)^2)",
            },
            coefficients={"b": 0, "a": "2 + (1 - x^2)*(1 - y^2)*b"},
            learn=["b"],
            axes={"x": walls, "y": walls},
            boundaries={"u": {"x": "u = 0", "y": "u = 0"}},
            initial={"u": "s"},
            t_end=1,
            outputs=5,
            observations={"values": pd.DataFrame({"t": t, "x": x, "y": y, "u": u})},
        )
        seconds = solve(data, out / f"heat-{seed}")[1]
        even = dict.fromkeys("xy", np.linspace(-0.99, 0.99, 100))
        b = xr.load_dataset(out / f"heat-{seed}" / "learned.nc").interp(even, method="cubic")
        weight, truth = (1 - b.x**2) * (1 - b.y**2), 2 + np.sin(np.pi * b.x) * np.sin(np.pi * b.y)
        miss = 2 + weight * b.b - truth
        errors.append(np.linalg.norm(miss) / np.linalg.norm(truth))
        inside = float((abs(miss) <= 2 * weight * b.b_std).mean())
        print(f"heat: {errors[-1]:.2%} off, {inside:.0%} within 2σ, {seconds}", flush=True)
    print(f"heat: the median is {np.median(errors):.2%}")


def ring(folder: Path, out: Path) -> None:
    """The records come from a finer grid than the fit's."""

    def bumps(x: Any, y: Any) -> Any:
        return sum(h * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * w**2)) for h, a, b, w in BUMPS)

    def axes(points: int) -> dict[str, Any]:
        return {name: {"range": [-1, 1], "points": points, "boundary": "open"} for name in "xy"}

    wave, t = {"u_tt": "laplace(u)"}, np.linspace(0, 2, 101)
    sim = pneusa.Simulator(equations=wave, axes=axes(81), step=0.01)
    mesh = xr.Dataset(coords={name: values.numpy() for name, values in sim.coords.items()})
    u = sim({"u": torch.tensor(bumps(mesh.x, mesh.y).values), "u_t": 0}, t)["u"].numpy()
    angles = xr.DataArray(np.arange(32) * np.pi / 16, dims="sensor")
    places = {"x": 0.9 * np.cos(angles), "y": 0.9 * np.sin(angles)}
    records = xr.DataArray(u, {"t": t, **mesh.coords}).interp(places, method="cubic")
    for count in (32, 8):
        data = Custom(
            equations=wave,
            axes=axes(41),
            initial={"u": 0, "u_t": 0},
            t_end=2,
            learn=["initial.u"],
            observations={"u": noisy(records[:, :count], 0.01, 1)},
        )
        seconds = solve(data, out / f"ring-{count}")[1]
        found = xr.load_dataset(out / f"ring-{count}" / "learned.nc")
        miss = found.initial_u - (truth := bumps(found.x, found.y))
        inside = float((abs(miss) <= 2 * found.initial_u_std).mean())
        near, far = (float(found.initial_u_std.interp(x=at, y=at)) for at in (0.5, -0.5))
        error = np.linalg.norm(miss) / np.linalg.norm(truth)
        print(
            f"{count} sensors: {error:.2%} off, {inside:.0%} "
            f"within 2σ; σ is {near:.2g} at (0.5, 0.5) and {far:.2g} at (-0.5, -0.5); {seconds}",
            flush=True,
        )


def main() -> None:
    cases = {case.__name__: case for case in (constants, scatter, heat, ring)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=list(cases))
    parser.add_argument("--data", type=Path, default=Path("../shared/data/pysindy"))
    parser.add_argument("--out", type=Path, default=Path("runs/inverse"))
    arguments = parser.parse_args()
    for case in arguments.cases:
        cases[case](arguments.data, arguments.out)


if __name__ == "__main__":
    main()
