"""Fits to public measurements, each from one config, beside the figures of independent fits.

    python -m benchmarks.experiments FOLDER [scratch clay tritium streambed functions]

FOLDER holds the files that docs/experiments.md names. Seconds are the CPU's for a whole
`pneusa fit`, with its imports and figures.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from scipy.integrate import solve_ivp

import pneusa

Settings = dict[str, Any]

# Lagergren and others (2020): the score of Fisher–KPP, by the number of cells.
PUBLISHED_SCORES = {10_000: 787, 14_000: 617, 18_000: 685}
# From the solution's Laplace transform.
TRITIUM = {"D": 15.55, "beta": 0.8224, "omega": 0.872}
# From finite volumes: by a window's first row, κ and its error for independent noise.
STREAMBED = {0: (3.711e-3, 2.7e-5), 385: (3.591e-3, 3.0e-5), 770: (3.447e-3, 1.9e-5)}
_DATES = "%y/%m/%d %H:%M"


def walls(length: float, points: int, start: float = 0.0, boundary: str = "walls") -> Settings:
    return {"x": {"range": [start, length], "points": points, "boundary": boundary}}


def scratch(folder: Path, cells: int, work: Path, *, laws: bool) -> Settings:
    """As the published score has it: the replicates' mean in cells/mm², without the first bin."""
    rows = pd.read_csv(folder / f"scratch_{cells}.csv").query("x > 50")
    (1e6 * rows.groupby(["t", "x"])["u"].mean()).to_csv(path := work / f"assay_{cells}.csv")
    model: Settings = {
        "equations": {"u_t": "D*u_xx + r*u*(1 - u/1700)"},
        "constants": {"D": 500, "r": 0.05},
        "learn": ["D", "r"],
    }
    if laws:
        model = {
            "equations": {"u_t": "T(t)*(diff(D(u)*u_x, x) + G(u)*u)"},
            "functions": {"D(u)": 500, "G(u)": 0.02, "T(t)": 1},
            "learn": ["D", "G", "T"],
            "priors": {"D": {"bounds": [0, None]}, "T": {"bounds": [0, None]}},
        }
    return model | {
        "axes": walls(1875, 37, 75, "neumann"),
        "initial": {"u": {"path": str(path), "index": {"t": 0}, "exact": True}},
        "observations": {"path": str(path)},
        "noise_model": {"u": {"sigma": "max(abs(u), 1)^0.2"}},
        "t_end": 48,
        "outputs": 5,
    }


def clay(folder: Path, core: int, law: Any) -> Settings:
    sheet = pd.read_excel(path := folder / f"data_core{core}.xlsx", "params", header=None)
    given = sheet.dropna(subset=0).set_index(0)[1].to_dict()
    leak = given["por"] * np.pi * given["sample_radius"] ** 2 / given["Q"]
    sides = {"low": f"c = {1000 * given['solubility']}", "high": f"c = -{leak}*D*c_x"}
    return {
        "equations": {"c_t": "D*c_xx/R(c)"},
        "constants": {"D": given["D"]},
        "functions": {"R(c)": law},
        "axes": walls(given["X"], 24),
        "boundaries": {"c": {"x": sides}},
        "initial": {"c": 0},
        "observables": {"outflow": f"at(c, x, {given['X']})"},
        "observations": {
            "path": str(path),
            "sheet": "data",
            "coords": {"t": 0},
            "fields": {"outflow": 1},
        },
        "t_end": given["T"],
    }


def tritium(folder: Path) -> Settings:
    return {
        "equations": {
            "c_t": "(D/1125*c_xx - c_x - omega*(c - s))/beta",
            "s_t": "omega*(c - s)/(1 - beta)",
        },
        "constants": {"D": 10, "beta": 0.9, "omega": 0.5},
        "learn": ["D", "beta", "omega"],
        "priors": {"beta": {"bounds": [0.1, 0.99]}},
        "axes": walls(1.5, 32),
        "boundaries": {"c": {"x": {"low": "c = heaviside(3.102 - t)", "high": "c_x = 0"}}},
        "initial": {"c": 0, "s": 0},
        "observations": {"path": str(folder / "tritium.csv")},
        "t_end": 7.5,
    }


def streambed(folder: Path, row: int) -> Settings:
    bed, river = (
        {"path": str(folder / f"processed_{name}.csv"), "date_format": _DATES}
        for name in ("temperatures", "pressures")
    )
    start = {"index": {"t": 0}, "sample": 0}
    return {
        "equations": {"T_t": "kappa*T_xx - v*T_x"},
        "constants": {"kappa": 2e-3, "v": 0},
        "learn": ["kappa", "v"],
        "functions": {"river(t)": river | {"array": 2}, "deep(t)": bed | {"array": 4}},
        "axes": walls(0.4, 16),
        "boundaries": {"T": {"x": {"low": "T = river(t)", "high": "T = deep(t)"}}},
        "initial": {
            "T": [
                river | start | {"array": 2, "coords": {"x": [0]}},
                bed | start | {"array": [1, 2, 3, 4], "coords": {"x": [0.1, 0.2, 0.3, 0.4]}},
            ]
        },
        "observations": bed | {"fields": {"T": [1, 2, 3]}, "coords": {"x": [0.1, 0.2, 0.3]}},
        "time_unit": "h",
        "time_origin": str(pd.Timestamp("2016-06-28 06:45") + pd.Timedelta(minutes=15 * row)),
        "t_end": 96,
    }


def inflow(t: Any) -> Any:
    return np.sin(np.pi * t / 2) ** 2 * (1 - 0.15 * t)


def diffusivity(u: Any) -> Any:
    return 0.1 + u**2


def synthetic(work: Path, learn: list[str], seed: int = 0) -> Settings:
    """Finite volumes on 400 cells, read by 10 sensors at 100 times, with 2% noise."""
    cells, times = (np.arange(400) + 0.5) / 400, np.linspace(0, 3, 101)[1:]

    def rate(t: float, u: np.ndarray) -> np.ndarray:
        # Kirchhoff's potential is the integral of the diffusivity.
        values = np.r_[inflow(t), u, u[-1]]
        gaps = np.r_[0.5, np.ones(len(u))] / len(u)
        return np.diff(np.diff(0.1 * values + values**3 / 3) / gaps) * len(u)

    states = solve_ivp(rate, (0, 3), 0 * cells, "LSODA", times, rtol=1e-8, lband=1, uband=1).y
    places = np.linspace(0.05, 0.95, 10)
    u = np.array([np.interp(places, cells, state) for state in states.T])
    u += 0.02 * np.sqrt(np.mean(u**2)) * np.random.default_rng(seed).standard_normal(u.shape)
    np.savez(path := work / "synthetic.npz", t=times, x=places, u=u)
    laws = {"D(u)": "0.1 + u^2", "f(t)": "sin(pi*t/2)^2*(1 - 0.15*t)"}
    starts = {"D(u)": 0.5, "f(t)": 0}
    return {
        "equations": {"u_t": "diff(D(u)*u_x, x)"},
        "functions": {key: starts[key] if key[0] in learn else law for key, law in laws.items()},
        "learn": learn,
        "axes": walls(1, 24),
        "boundaries": {"u": {"x": {"low": "u = f(t)", "high": "u_x = 0"}}},
        "initial": {"u": 0},
        "observations": {"path": str(path)},
        "t_end": 3,
    }


def write_config(data: Settings, path: Path) -> Path:
    sections = {
        "model": {"class_path": "pneusa.models.Direct"},
        "data": {"class_path": "pneusa.data.Custom", "init_args": data},
    }
    path.write_text(yaml.safe_dump(sections, sort_keys=False))
    return path


def command(name: str, data: Settings, out: Path) -> tuple[pneusa.Result, float]:
    """The result, and its CPU seconds."""
    config, before = write_config(data, out.with_suffix(".yaml")), os.times()
    arguments = [sys.executable, "-m", "pneusa", name, f"--config={config}", f"--out={out}"]
    with out.with_suffix(".log").open("w") as log:
        subprocess.run(arguments, stdout=log, stderr=log, check=True)
    return pneusa.load(out), sum(os.times()[2:4]) - sum(before[2:4])


def assay_score(run: Path) -> float:
    rows = pd.read_csv(run / "fit.csv")
    weights = np.maximum(rows["fitted"].abs(), 1) ** 0.2
    return float((((rows["fitted"] - rows["observed"]) / weights) ** 2).mean())


def scratch_rows(folder: Path, work: Path) -> Iterator[str]:
    for laws in (False, True):
        for cells, published in PUBLISHED_SCORES.items():
            out = work / f"scratch_{cells}_{laws}"
            run, seconds = command("fit", scratch(folder, cells, work, laws=laws), out)
            count = run.metrics["fit"]["effective_parameters"]
            yield (
                f"{cells} cells, {'D(u), G(u), T(t)' if laws else 'Fisher–KPP'}: score "
                f"{assay_score(out):.0f} (published Fisher–KPP {published}), {count:.1f} "
                f"parameters, {seconds:.1f} s"
            )


def scaled_error(folder: Path, core: int, predicted: Callable[[np.ndarray], Any]) -> float:
    times, values = pd.read_excel(folder / f"data_core{core}.xlsx", "data", header=None).T.values
    return float(np.mean((predicted(times) - values) ** 2) / np.ptp(values) ** 2)


def clay_rows(folder: Path, work: Path) -> Iterator[str]:
    learning = {"learn": ["R"], "priors": {"R": {"bounds": [0, None]}}}
    fit, seconds = command("fit", clay(folder, 2, 2) | learning, work / "core2")
    other = clay(folder, 1, {"path": str(work / "core2" / "learned.nc")})
    del other["observations"]
    forecast = command("simulate", other | {"outputs": 401}, work / "core1")[0]
    errors = [
        scaled_error(folder, core, lambda t, s=run.solution: np.interp(t, s["t"], s["outflow"]))  # type: ignore[misc]
        for core, run in ((2, fit), (1, forecast))
    ]
    yield f"Clay: {errors[0]:.2e} on core 2, and {errors[1]:.2e} on core 1, {seconds:.1f} s"


def tritium_rows(folder: Path, work: Path) -> Iterator[str]:
    run, seconds = command("fit", tritium(folder), work / "tritium")
    found, errors = run.metrics["constants"], run.metrics["standard_errors"]
    each = (
        f"{n} = {found[n]:.4g} ± {errors[n]:.2g} ({found[n] / v - 1:+.2%})"
        for n, v in TRITIUM.items()
    )
    yield f"Tritium: {', '.join(each)}, {seconds:.1f} s"


def streambed_rows(folder: Path, work: Path) -> Iterator[str]:
    for row, (kappa, independent) in STREAMBED.items():
        run, seconds = command("fit", streambed(folder, row), work / f"streambed_{row}")
        found, error = (run.metrics[key]["kappa"] for key in ("constants", "standard_errors"))
        yield (
            f"Streambed from row {row}: κ = {found:.4g} ({found / kappa - 1:+.1%}) ± {error:.2g}, "
            f"{error / independent:.1f} times independent noise's, {seconds:.1f} s"
        )


def function_rows(folder: Path, work: Path) -> Iterator[str]:
    for learn in (["D"], ["f"], ["D", "f"]):
        out = work / f"synthetic_{''.join(learn)}"
        seconds, each = command("fit", synthetic(work, learn), out)[1], []
        learned = xr.load_dataset(out / "learned.nc")
        for name in learn:
            own = learned[name]
            truth = {"D": diffusivity, "f": inflow}[name](own[own.dims[0]])
            error = np.linalg.norm(own - truth) / np.linalg.norm(truth)
            inside = float((abs(own - truth) < 2 * learned[f"{name}_std"]).mean())
            each.append(f"{name} is {error:.2%} off, and within 2σ at {inside:.0%}")
        yield f"Synthetic: {'; '.join(each)}, {seconds:.1f} s"


SUITES = {
    "scratch": scratch_rows,
    "clay": clay_rows,
    "tritium": tritium_rows,
    "streambed": streambed_rows,
    "functions": function_rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("suites", nargs="*", help=", ".join(SUITES))
    parser.add_argument("--out", type=Path, help="a new folder that keeps the configs and runs")
    flags = parser.parse_args()
    with TemporaryDirectory() as scratch_folder:
        (work := (flags.out or Path(scratch_folder)).resolve()).mkdir(parents=True, exist_ok=True)
        for name in flags.suites or SUITES:
            for row in SUITES[name](flags.folder.resolve(), work):
                print(row, flush=True)


if __name__ == "__main__":
    main()
