"""A run's results as files: its solution, what it learned, and its metrics."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import torch
import xarray as xr
from xarray.backends import H5NetCDFStore

from pneusa.errors import BlowUpError, noted_warnings
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import ExpressionProfile
from pneusa.solvers.time_grid import TimeGrid
from pneusa.storage.atomic import write, writing
from pneusa.storage.formats import METRICS


def write_dataset(path: Path, dataset: xr.Dataset, batches: Iterable[xr.Dataset] = ()) -> None:
    """As NetCDF. The variables of the `batches` follow along `sample`, each as it comes."""
    with writing(path) as file, h5netcdf.File(file, "w") as netcdf:
        dataset.dump_to_store(H5NetCDFStore(netcdf))
        start = 0
        for batch in batches:
            stop = start + batch.sizes.get("sample", 0)
            for name, values in batch.items():
                stored = values.variable
                if values.dtype == bool:  # NetCDF has none, and this is how xarray marks them.
                    stored = values.astype("int8").assign_attrs(dtype="bool").variable
                if name not in netcdf.variables:
                    netcdf.create_variable(name, stored.dims, stored.dtype).attrs.update(
                        stored.attrs
                    )
                netcdf[name][slice(start, stop) if stop else ...] = stored.to_numpy()
            start = stop
            file.check()


def fit_frame(table: Mapping[str, Any]) -> pd.DataFrame:
    """The contents of `fit.csv`, from a fit's report."""
    frame = pd.DataFrame({name: column.numpy() for name, column in table["columns"].items()})
    return frame.assign(quantity=frame["quantity"].map(table["names"]))


def write_table(path: Path, frame: pd.DataFrame) -> None:
    write(path, frame.to_csv(index=False, float_format="%.12g", lineterminator="\n"))


def metrics_text(metrics: Mapping[str, Any]) -> str:
    try:
        return json.dumps(metrics, indent=1, allow_nan=False) + "\n"
    except ValueError:
        raise BlowUpError(
            "An error is not finite: a solution grew beyond the range of its precision. "
            "Try a smaller --model.step or an earlier --data.t_end."
        ) from None


def write_metrics(folder: Path, metrics: Mapping[str, Any]) -> None:
    """This comes last, so a folder that has metrics.json is complete."""
    write(folder / METRICS, metrics_text({**metrics, "warnings": noted_warnings()}))


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def describe_steps(time_grid: TimeGrid) -> dict[str, Any]:
    steps = time_grid.strides
    return {
        "name": time_grid.integrator.name if time_grid.multistep_until is None else "adams",
        "step": float(steps.min()),
        "longest_step": float(steps.max()),
        "steps": len(steps),
    }


def _derived(problem: Problem) -> dict[str, torch.Tensor]:
    """The constants that are written in terms of those that differ by state, for every state."""
    where, found = problem.select(range(problem.states)).bindings(), {}
    for name in problem.settings["constants"]:
        expression = problem.scope.names[name]
        if expression.free_symbols and name not in problem.constants:
            found[name] = ExpressionProfile(expression, f"data.constants.{name}")(where).flatten()
    return found


def dimensions_of(problem: Problem, name: str) -> list[str]:
    """Of a result, or of its standard deviation."""
    known = problem.equation.quantities
    kept = problem.equation.axes_of(name if name in known else name.removesuffix("_std"))
    return ["sample", "t", *(problem.axes[index].name for index in kept)]


def solution_dataset(
    problem: Problem,
    samples: Sequence[int],
    times: np.ndarray,
    fields: Mapping[str, np.ndarray],
    method: str,
) -> xr.Dataset:
    """Each state's own constants and parameters are coordinates. One state has no `sample`."""
    coordinates = {"t": times, **{axis.name: axis.shown for axis in problem.axes}}
    where = problem.select(samples).bindings()
    own = {
        name: ("sample", where.select(values).expand(len(samples)).numpy())
        for name, values in {**problem.constants, **_derived(problem)}.items()
        if values.dim() and name not in problem.equation.components
    }
    dataset = xr.Dataset(
        {name: (dimensions_of(problem, name), values) for name, values in fields.items()},
        coords={"sample": np.array(samples), **coordinates, **own},
        attrs={"method": method, "equation": problem.equation.signature()},
    )
    return dataset if len(samples) > 1 else dataset.squeeze("sample").drop_vars("sample")
