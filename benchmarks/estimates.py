"""`python -m benchmarks.estimates [NAME …]`: `estimated_error` over the true error, at ε=0."""

import json
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import xarray as xr

from pneusa import Simulator, config
from pneusa.app import run

# Points an axis: those of the reference, then those that are tried. The wave has its own reference.
POINTS = {
    "klein_gordon": (807, 81, 121, 201),
    "burgers": (405, 160, 200),
    "wave": (0, 101, 151),
    "paper/wave": (0, 101, 151),
    "examples/allen_cahn": (2048, 160, 256, 512),
    "examples/kdv": (384, 64, 80, 256),
    "examples/burgers_walls": (2047, 319, 511, 1023),
    "examples/schrodinger": (1024, 192, 256, 384),
    "examples/gray_scott": (96, 32, 48),
    "examples/navier_stokes": (144, 32, 48, 64),
    "examples/velocity_model": (161, 25, 41, 65),
    "examples/fisher_3d": (48, 14, 20),
}
_FLAGS = ["--model.epsilon=0", "--trainer.precision=64-true", "--save_figures=false"]
_FLAGS += ["--trainer.enable_progress_bar=false"]


def solve(name: str, points: int, out: Path, *flags: str) -> dict[str, Any]:
    data = config.read(config.find(name))["data"]["init_args"]
    if "axes" in data:
        grid = [f"--data.axes.{axis}.points={points}" for axis in data["axes"]]
        grid.append("--data.outputs=11")
    else:
        grid = [f"--data.points={points}", "--data.output_interval=0.1"]
    with redirect_stdout(StringIO()):
        run(["test", f"--config={name}", f"--out={out}", *_FLAGS, *grid, *flags])
    return dict(json.loads((out / "metrics.json").read_text()))


def compare(name: str, folder: Path) -> str:
    finest, *tried = POINTS[name]
    flags = ["--data.reference=converged", "--model.integrator=rk4", "--model.tolerance=1e-4"]
    if finest:
        reference = folder / "reference.nc"
        write_reference(name, finest, reference)
        flags = [f"--data.reference.path={reference}"]
    cells = []
    for points in tried:
        metrics = solve(name, points, folder / str(points), *flags)
        error = metrics["error"]["structured"]["all"]
        cells.append(f"{points}: {metrics['estimated_error'] / error:.2f} ({error:.0e})")
    return f"| `{name}` | {finest or 'finite differences'} | {', '.join(cells)} |"


def write_reference(name: str, points: int, path: Path) -> None:
    """A direct solve on a grid much finer than the estimate's, with a tight time tolerance."""
    settings = config.read(config.find(name))["data"]["init_args"]
    axes = {axis: spec | {"points": points} for axis, spec in settings.get("axes", {}).items()}
    changes = {"axes": axes, "outputs": 11} if axes else {"points": points, "output_interval": 0.1}
    tolerance = 1e-8 if len(axes) == 1 or name == "klein_gordon" else 1e-6
    sim = Simulator.from_config(
        name, method="direct", integrator=None, tolerance=tolerance, **changes
    )
    coordinates = {axis: values.numpy() for axis, values in {"t": sim.times, **sim.coords}.items()}
    fields = sim(sim.initial_state(), sim.times).items()
    variables = {field: (list(coordinates), values[0].numpy()) for field, values in fields}
    xr.Dataset(variables, coordinates).to_netcdf(path, engine="h5netcdf")


if __name__ == "__main__":
    for task in sys.argv[1:] or POINTS:
        with TemporaryDirectory() as scratch:
            print(compare(task, Path(scratch)), flush=True)
