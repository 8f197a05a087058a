"""PySINDy's weak form, and the optimisers and thresholds among which it may be tuned."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pysindy
from pysindy.utils import AxesArray

Weights = Mapping[str, float]

_TEST_FUNCTIONS, _POWER = 500, 6
OPTIMISERS = [
    *(("STLSQ", float(value)) for value in np.geomspace(0.003, 3, 13)),
    *(("normalised STLSQ", float(value)) for value in np.geomspace(0.003, 1, 13)),
    *(("SSR", float(value)) for value in np.geomspace(1e-4, 0.3, 15)),
]


class WeakLibrary:
    """1, u, u² and u³, each times u's derivatives up to the fourth: 20 terms.

    `widths` are half of a test function's support, as shares of the ranges of x and t.
    """

    def __init__(self, x: np.ndarray, t: np.ndarray, widths: tuple[float, float]) -> None:
        # PySINDy places its test functions with NumPy's global generator.
        np.random.seed(0)
        self.widths = widths
        self.library = pysindy.WeakPDELibrary(
            function_library=pysindy.PolynomialLibrary(3, include_bias=False),
            derivative_order=4,
            spatiotemporal_grid=np.stack(np.meshgrid(x, t, indexing="ij"), axis=-1),
            include_bias=True,
            K=_TEST_FUNCTIONS,
            H_xt=[widths[0] * np.ptp(x), widths[1] * np.ptp(t)],
            p=_POWER,
        )

    def regression(self, u: np.ndarray) -> "Regression":
        """`u` is shaped (x, t)."""
        values = AxesArray(u[..., None], {"ax_spatial": [0], "ax_time": 1, "ax_coord": 2})
        columns = np.asarray(self.library.fit_transform(values))
        names = [
            name.replace("_1111", "_xxxx").replace("_111", "_xxx").replace("_11", "_xx")
            for name in self.library.get_feature_names(["u"])
        ]
        names = [
            name.replace("_1", "_x").replace("uu_", "u*u_").replace("^", "**") for name in names
        ]
        return Regression(names, columns, np.asarray(self.library.convert_u_dot_integral(values)))


@dataclass(frozen=True)
class Regression:
    names: list[str]
    columns: np.ndarray
    rates: np.ndarray

    def sparse(self, kind: str, value: float) -> Weights:
        size = float(np.linalg.norm(self.rates))
        if kind == "SSR":
            # The step of its elimination with the least misfit plus a price for each term.
            return min(self._path, key=lambda fit: self._misfit(fit) / size**2 + value * len(fit))
        is_normalised = kind != "STLSQ"
        threshold = value * size if is_normalised else value
        optimiser = pysindy.STLSQ(threshold, alpha=1e-12, normalize_columns=is_normalised)
        with warnings.catch_warnings(action="ignore"):
            weights = optimiser.fit(self.columns, self.rates).coef_[0]
        return {name: float(w) for name, w in zip(self.names, weights, strict=True) if w}

    @cached_property
    def _path(self) -> list[Weights]:
        optimiser = pysindy.SSR(alpha=1e-12, max_iter=30, normalize_columns=True)
        with warnings.catch_warnings(action="ignore"):
            steps = optimiser.fit(self.columns, self.rates).history_
        return [self.given([self.names[at] for at in np.flatnonzero(step)]) for step in steps]

    def given(self, terms: Sequence[str]) -> Weights:
        """Least squares on these terms alone."""
        weights = np.linalg.lstsq(self._columns(terms), self.rates[:, 0])[0]
        return dict(zip(terms, weights.tolist(), strict=True))

    def _columns(self, terms: Sequence[str]) -> np.ndarray:
        return self.columns[:, [self.names.index(term) for term in terms]]

    def _misfit(self, fit: Weights) -> float:
        return float(np.sum((self._columns([*fit]) @ [*fit.values()] - self.rates[:, 0]) ** 2))
