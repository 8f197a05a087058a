"""A fit's results as its run folder holds them, and the model's curves that they give."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import PchipInterpolator

from pneusa.errors import InputError
from pneusa.evaluation.panels import evenly
from pneusa.storage.formats import FIT_TABLE, METRICS, SOLUTION, read_json

_VALUES = ["quantity", "observed", "fitted", "fitted_std", "sigma", "outlier"]
# The points of a smooth curve, and the most that any curve has.
_SMOOTH, _MOST_POINTS = 300, 2000
# A solution stands for the fit if it meets the fitted values to this share of their range.
_AGREEMENT = 0.02


class Curve(NamedTuple):
    """The model and its standard deviation along one coordinate."""

    points: np.ndarray
    values: np.ndarray
    std: np.ndarray


@dataclass(frozen=True, eq=False)
class StoredFit:
    """The contents of metrics.json, and of fit.csv, solution.nc and learned.nc if it has them."""

    metrics: Mapping[str, Any]
    table: pd.DataFrame | None = None
    solution: xr.Dataset | None = None
    learned: xr.Dataset | None = None
    name: str = "model"

    @classmethod
    def read(cls, folder: Path, name: str = "model") -> Self:
        def contents(file: str, reader: Callable[[Path], Any]) -> Any:
            try:
                return reader(folder / file) if (folder / file).is_file() else None
            except InputError:
                raise
            except (OSError, ValueError, KeyError):
                raise InputError(f"{folder / file} is damaged. Run the fit again.") from None

        arrays = partial(xr.load_dataset, engine="h5netcdf")
        return cls(
            contents(METRICS, partial(read_json, "metrics")),
            contents(FIT_TABLE, _read_table),
            contents(SOLUTION, arrays),
            contents("learned.nc", arrays),
            name,
        )

    def has_given_sigma(self, quantity: str) -> bool:
        noise = self.metrics.get("fit", {}).get("noise", {})
        return "chi_squared" in noise.get(quantity.partition(".")[0], ())

    def curve(self, rows: pd.DataFrame, along: str) -> Curve:
        """Through rows that differ only in one coordinate, and between them if it is known."""
        points, first = np.unique(rows[along], return_index=True)
        first = first[evenly(len(points), _MOST_POINTS)]
        own = Curve(*(rows[name].to_numpy()[first] for name in (along, "fitted", "fitted_std")))
        if (solved := self._solved(rows.iloc[0], along)) is None:
            return own
        smooth = PchipInterpolator(solved.points, solved.values)
        # It doesn't if the outputs are too few, or if the guard has dropped the fit.
        size = max(np.ptp(solved.values), np.ptp(rows["observed"][~rows["outlier"]].tolist() or 0))
        if not np.abs(smooth(own.points) - own.values).max() <= _AGREEMENT * size:
            return own
        ends = min(points[0], solved.points[0]), max(points[-1], solved.points[-1])
        fine = np.union1d(np.linspace(*ends, _SMOOTH), solved.points)
        if len(points) >= len(solved.points):  # The fitted values say more, where there are any.
            fine = fine[(fine < points[0]) | (fine > points[-1])]
        else:
            own = own._replace(values=smooth(own.points))
        known = solved if np.isfinite(solved.std).all() else own
        std = np.interp(fine, known.points, known.std, *[None if known is solved else np.nan] * 2)
        both = np.hstack([np.array(own), [fine, smooth(fine), std]])
        return Curve(*both[:, np.argsort(both[0])])

    def _solved(self, row: pd.Series, along: str) -> Curve | None:
        name, _, part = row["quantity"].partition(".")
        if self.solution is None or name not in self.solution:
            return None
        # One deviation for a complex field is that of neither part.
        has_std = not part and f"{name}_std" in self.solution
        found = self.solution[[name, f"{name}_std"] if has_std else [name]]
        if "sample" in found.dims:
            if row["sample"] not in found["sample"]:
                return None
            found = found.sel(sample=row["sample"])
        if found.sizes.get(along, 0) < 2 or not {*found.dims} <= {*row.dropna().index}:
            return None
        for dim in {*found.dims} - {along}:
            found = _cubic(found, dim, row[dim])
        points, first = np.unique(found[along], return_index=True)
        values = getattr(found[name].to_numpy(), part or "real")[first]
        std = np.abs(found[f"{name}_std"].to_numpy())[first] if has_std else np.nan * points
        return Curve(points, values, std) if np.isfinite(values).all() else None


def coordinates_of(rows: pd.DataFrame) -> list[str]:
    """The time, and those axes that these rows of fit.csv have."""
    return [name for name in rows.columns[1 : -len(_VALUES)] if rows[name].notna().any()]


def _read_table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, keep_default_na=False, na_values=[""])
    numbers = dict.fromkeys(table.columns.difference(["sample", "quantity", "outlier"]), float)
    names = ["sample", "t", *table.columns.drop(["sample", "t", *_VALUES]), *_VALUES]
    if table.empty or table["outlier"].dtype != bool:
        raise ValueError("it is cut short")
    return table[names].astype(numbers)


def _cubic(found: xr.Dataset, dim: Any, at: float) -> xr.Dataset:
    """From the four nearest points alone, as a solution may be large."""
    points, first = np.unique(found[dim], return_index=True)
    near = np.argsort(np.abs(points - at))[:4]
    weights = [np.prod([(at - b) / (a - b) for b in points[near] if b != a]) for a in points[near]]
    parts = {
        name: values.variable.isel({dim: first[near]}) * xr.Variable([dim], weights)
        for name, values in found.items()
    }
    sums = {name: values.sum(dim, skipna=False) for name, values in parts.items()}
    return xr.Dataset(sums, {d: found[d].variable for d in found.dims if d != dim})
