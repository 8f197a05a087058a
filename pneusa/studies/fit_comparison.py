"""Several fits side by side. Only those of the same values are ranked."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pneusa.errors import InputError
from pneusa.evaluation.data_figures import data_figure
from pneusa.evaluation.fit_figures import learned_figure
from pneusa.evaluation.stored_fit import StoredFit, coordinates_of
from pneusa.studies.charts import Picture, rendered
from pneusa.studies.comparison import Comparison, Value
from pneusa.studies.fit_summary import (
    FitSummary,
    constant_values,
    is_fit,
    summarise_fit,
    table_of,
    written,
)
from pneusa.studies.run_summary import FIGURE_CAPTIONS

# Burnham and Anderson's rule of thumb: a ΔAIC below the first decides nothing, and one above the
# second leaves a model no support.
_TIE, _DECISIVE = 2, 10


@dataclass(frozen=True)
class Group:
    """The fits of one data set."""

    remarks: list[str]
    tables: list[Comparison]
    picture: Picture | None
    fits: dict[str, tuple[FitSummary, list[Picture]]]


def compare_fits(folders: Sequence[Path]) -> list[Group]:
    if strange := [folder for folder in folders if not is_fit(folder)]:
        raise InputError(
            f"{strange[0]} is no finished fit to observations, and only those can be compared. "
            "Give the folders that `pneusa fit` printed, or this one alone. For several studies, "
            "give the folder that holds them."
        )
    is_unique = len({folder.name for folder in folders}) == len(folders)
    root = Path() if is_unique else Path(os.path.commonpath(folders))
    named = {own.name if is_unique else own.relative_to(root).as_posix(): own for own in folders}
    groups: list[list[StoredFit]] = []
    for name, folder in named.items():
        fit = StoredFit.read(folder, name)
        for group in groups:
            if (table := _aligned(fit.table, group[0].table)) is not None:
                group.append(replace(fit, table=table))
                break
        else:
            groups.append([fit])
    suffixes = [f"-{number + 1}" * (len(groups) > 1) for number in range(len(groups))]
    return [_group(*own, named) for own in zip(groups, suffixes, strict=True)]


def _aligned(table: pd.DataFrame | None, first: pd.DataFrame | None) -> pd.DataFrame | None:
    """In the rows of the first, if it has the same observed values under whatever names."""
    if table is None or first is None or len(table) != len(first):
        return None
    own, other = (
        rows.sort_values(["observed", "sample", *coordinates_of(rows)]) for rows in (table, first)
    )
    is_same = np.allclose(own["observed"], other["observed"], rtol=1e-9, atol=0)
    return own.set_axis(other.index).sort_index() if is_same else None


def _group(fits: list[StoredFit], suffix: str, folders: dict[str, Path]) -> Group:
    scored = [fit for fit in fits if "aic" in fit.metrics["fit"] and fit.table is not None]
    remarks = [_why_unscored(fit) for fit in fits if fit not in scored]
    rises: dict[str, float] = {}
    if len({_fitted_values(fit) for fit in scored}) > 1:
        remarks.append(
            "These fits read the same data, but fitted different parts of them, so AIC can't rank "
            "them. Fit again with data.keep_outliers, the same data.t_train and the same kind of "
            "initial state."
        )
    elif len(scored) > 1:
        scored.sort(key=lambda fit: fit.metrics["fit"]["aic"])
        lowest = scored[0].metrics["fit"]["aic"]
        rises = {fit.name: fit.metrics["fit"]["aic"] - lowest for fit in scored}
        remarks.insert(0, _verdict(rises))
        if any(own.get("pattern") for own in scored[0].metrics["fit"]["noise"].values()):
            remarks.append(
                f"The residuals of {scored[0].name} are not independent with one size, as AIC "
                "takes them to be. The differences may be overstated."
            )
    fits = scored + [fit for fit in fits if fit not in scored]
    merits = {(f.name, key): v for f in fits for key, v in _merits(f, rises.get(f.name)).items()}
    constants = {(n, f.name): v for f in fits for n, v in constant_values(f).items()}
    tables = [
        table_of(f"fits{suffix}", "The fits", "Fit", merits, "Errors are relative to the data."),
        table_of(f"constants{suffix}", "Constants, with standard errors", "Constant", constants),
    ]
    has_data = fits[0].table is not None
    return Group(
        remarks,
        [table for table in tables if table.entries],
        rendered(data_figure(fits), "The observations over each model") if has_data else None,
        {fit.name: (summarise_fit(fit, folders[fit.name]), _functions(fit)) for fit in fits},
    )


def _why_unscored(fit: StoredFit) -> str:
    if fit.table is None:
        return f"{fit.name} has no fit.csv to tell its data by, so it is not ranked."
    return f"{fit.name} has no AIC, as its parameters can't be counted, so it is not ranked."


def _fitted_values(fit: StoredFit) -> tuple[int, tuple[int, ...]]:
    """How many, and the rows of the outliers. An observation at the start may not count."""
    assert fit.table is not None
    return fit.metrics["fit"]["values"], tuple(fit.table.index[fit.table["outlier"]])


def _verdict(rises: dict[str, float]) -> str:
    (best, _), (second, rise), *_ = rises.items()
    if rise < _TIE:
        return f"The data don't decide between {best} and {second}: ΔAIC is only {rise:.1f}."
    how = "clearly" if rise > _DECISIVE else "mildly"
    return f"The data {how} favour {best}: the next, {second}, has a ΔAIC of {rise:.1f}."


def _merits(fit: StoredFit, rise: float | None) -> dict[str, Value]:
    found = fit.metrics["fit"]
    columns = {
        "AIC": (found.get("aic"), ".1f"),
        "ΔAIC": (rise, ".1f"),
        "Effective parameters": (found.get("effective_parameters"), ".1f"),
        "Error": (found["error"].get(fit.metrics.get("method")), ".3g"),
        "Values": (found["values"], "d"),
        "Outliers": (found.get("outliers"), "d"),
    }
    return {name: written(*own) for name, own in columns.items() if own[0] is not None}


def _functions(fit: StoredFit) -> list[Picture]:
    if fit.learned is None or not (functions := fit.metrics.get("functions")):
        return []
    return [rendered(learned_figure(fit.learned, functions), FIGURE_CAPTIONS["learned_functions"])]
