"""Whether error bars hold: many fits of one problem, under each kind of noise.

    python -m benchmarks.coverage [--draws 100] [white unequal ar1 offsets start]

Burgers' equation from sin x, whose solution Cole and Hopf's transform gives, is read by 16 sensors
at 101 times up to t = 1.5. The viscosity and the advection's factor are learned, and the solution
is predicted up to t = 2. A noisy start is a snapshot on 32 points.
"""

import argparse
import warnings
from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import pneusa
from pneusa.data import Custom
from pneusa.models import Direct

TRUTH = {"nu": 0.2, "a": 1.0}
TIMES, SENSORS = np.linspace(0, 1.5, 101), (np.arange(16) + 0.3) * np.pi / 8
_LEVEL, _RHO, _POINTS, _Z = 0.01, 0.9, 32, 1.96

Normal = Callable[..., np.ndarray]


def exact(times: np.ndarray, places: np.ndarray) -> np.ndarray:
    nu, nodes = TRUTH["nu"], np.arange(128) * np.pi / 64
    k, amplitudes = np.arange(65), np.fft.rfft(np.exp(np.cos(nodes) / (2 * nu))).real
    modes = np.where(k, 2, 1) * amplitudes * np.exp(-nu * k**2 * times[:, None])
    angles = k[:, None] * places
    return 2 * nu * (modes * k) @ np.sin(angles) / (modes @ np.cos(angles))


def _autoregressive(normal: Normal) -> np.ndarray:
    series = lfilter([np.sqrt(1 - _RHO**2)], [1, -_RHO], normal((301, 16)), axis=0)
    return series[-101:]


NOISES: dict[str, Callable[[Normal], np.ndarray]] = {
    "white": lambda normal: normal((101, 16)),
    "unequal": lambda normal: normal((101, 16)) * np.geomspace(0.2, 5, 16),
    "ar1": _autoregressive,
    "offsets": lambda normal: (normal((101, 16)) + normal(16)) / np.sqrt(2),
    "start": lambda normal: normal((101, 16)),
}


def settings(kind: str, seed: int) -> dict[str, Any]:
    normal = np.random.default_rng([seed, list(NOISES).index(kind)]).standard_normal
    values = exact(TIMES, SENSORS) + _LEVEL * NOISES[kind](normal)
    start = np.sin(np.arange(_POINTS) * 2 * np.pi / _POINTS) + 2 * _LEVEL * normal(_POINTS)
    return {
        "equations": {"u_t": "nu*u_xx - a*u*u_x"},
        "constants": {"nu": 0.25, "a": 0.9},
        "learn": list(TRUTH),
        "axes": {"x": {"range": [0, "2*pi"], "points": _POINTS, "boundary": "periodic"}},
        "initial": {"u": start if kind == "start" else "sin(x)"},
        "observations": xr.DataArray(values, {"t": TIMES, "x": SENSORS}, name="u"),
        "t_end": 2,
        "outputs": 5,
    }


def row(kind: str, draws: int) -> str:
    misses, errors, started = [], [], process_time()
    for seed in range(draws):
        result = pneusa.solve(Custom(**settings(kind, seed)), Direct(), enable_progress_bar=False)
        found, solution = result.metrics, result.solution.isel(t=slice(1, None))
        # By symmetry, the solution is zero at x = 0 and π whatever the constants are.
        solution = solution.drop_isel(x=[0, _POINTS // 2])
        wrong = solution["u"] - exact(solution["t"].to_numpy(), solution["x"].to_numpy())
        misses.append([*(found["constants"][n] - v for n, v in TRUTH.items()), *np.ravel(wrong)])
        errors.append([*map(found["standard_errors"].get, TRUTH), *np.ravel(solution["u_std"])])
    is_inside = np.abs(misses) < _Z * np.array(errors)
    ratios = np.sqrt(np.mean(np.square(errors), axis=0) / np.mean(np.square(misses), axis=0))
    cells = [f"{is_inside[:, at].mean():.0%}, {ratios[at]:.2f}" for at in range(len(TRUTH))]
    cells.append(f"{is_inside[:, len(TRUTH) :].mean():.0%}, {np.median(ratios[len(TRUTH) :]):.2f}")
    return f"| {kind} | {' | '.join(cells)} | {(process_time() - started) / draws:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help=", ".join(NOISES))
    parser.add_argument("--draws", type=int, default=100)
    flags = parser.parse_args()
    warnings.simplefilter("ignore", pneusa.PneusaWarning)
    print("Covered by the 95% interval, and the standard error over the scatter:")
    print(f"| Noise | {' | '.join(TRUTH)} | Predictions | CPU seconds a fit |")
    for kind in flags.kinds or NOISES:
        print(row(kind, flags.draws), flush=True)


if __name__ == "__main__":
    main()
