"""The time to an error of 1e-4 on stiff problems, here and by a method of lines under SciPy's BDF.

That has central differences, and is given its Jacobian's sparsity. Each side takes the fastest of
its grids and tolerances that reaches the error, after the start, and relative to each
quantity's largest value.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from time import process_time
from timeit import repeat
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.sparse import diags, eye, kron

from pneusa import Simulator
from pneusa.errors import PneusaError

# From points and a tolerance, to what solves for the quantities, shaped (quantity, time).
Side = Callable[[int, float], Callable[[], np.ndarray]]

ERROR = 1e-4
_TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
_OUR_POINTS = (6, 8, 10, 12, 16, 20, 24, 32, 40, 48)
_THEIR_POINTS = [1 + 3 * round(4 * 2 ** (n / 2)) for n in range(17)]

# The clay core 2, in metres and days, with a Freundlich isotherm.
_DIFFUSION, _LENGTH, _LEAK = 2e-5, 0.026035, 0.288 * np.pi * 0.02375**2 * 2e-5 / 1.04e-4
_RETARDATION = "1 + 2*0.874*(max(c, 0)/1000 + 1e-6)^(0.874 - 1)"
# The tritium column, in its lengths and pore volumes.
_DISPERSION, _MOBILE, _EXCHANGE, _PULSE = 15.55 / 1125, 0.8224, 0.872, 3.102
_TIMES = {
    "clay": np.linspace(0, 40, 41),
    "tritium": np.linspace(0, 7.5, 31),
    "Robertson": np.array([0, 0.4, 4, 40]),
}


class Result(NamedTuple):
    seconds: float
    points: int
    tolerance: float
    error: float


def ours(name: str, points: int, tolerance: float) -> Callable[[], np.ndarray]:
    def walls(length: float, **more: Any) -> dict[str, Any]:
        return {"x": {"range": [0, length], "points": points, "boundary": "walls", **more}}

    settings: dict[str, Any] = {
        "clay": {
            "equations": {"c": f"{_DIFFUSION}*c_xx/({_RETARDATION})"},
            "axes": walls(_LENGTH),
            "boundaries": {"c": {"x": {"low": "c = 1600", "high": f"c = -{_LEAK}*c_x"}}},
        },
        "tritium": {
            "equations": {
                "c": f"({_DISPERSION}*c_xx - c_x - {_EXCHANGE}*(c - s))/{_MOBILE}",
                "s": f"{_EXCHANGE}*(c - s)/(1 - {_MOBILE})",
            },
            "axes": walls(1.5, output_points=4),
            "boundaries": {"c": {"x": {"low": f"c = heaviside({_PULSE} - t)", "high": "c_x = 0"}}},
        },
        "Robertson": {
            "equations": {
                "a": "0.01*a_xx - 0.04*a + 1e4*b*c",
                "b": "0.01*b_xx + 0.04*a - 1e4*b*c - 3e7*b^2",
                "c": "0.01*c_xx + 3e7*b^2",
            },
            "axes": walls(1, boundary="neumann"),
        },
    }[name]
    sim = Simulator(**settings, tolerance=tolerance)
    state: dict[str, Any] = dict.fromkeys(settings["equations"], 0)
    state |= {"a": 1 + torch.cos(np.pi * sim.coords["x"]) / 2} if "a" in state else {}
    fields, at = ("abc" if "a" in state else "c"), -2 if name == "tritium" else -1

    def solve() -> np.ndarray:
        found = sim(state, _TIMES[name])
        return np.array([found[field][:, at].numpy() for field in fields])

    return solve


def lines(name: str, points: int, tolerance: float) -> Callable[[], np.ndarray]:
    """A wall's condition sets a ghost point. The state has each field's values in turn."""
    h = {"clay": _LENGTH, "tritium": 1.5, "Robertson": 1}[name] / (points - 1)

    def clay(_: float, c: np.ndarray) -> np.ndarray:
        whole = np.concatenate([[1600], c, [c[-2] - 2 * h * c[-1] / _LEAK]])
        retardation = 1 + 2 * 0.874 * (np.maximum(c, 0) / 1000 + 1e-6) ** (0.874 - 1)
        return _DIFFUSION * np.diff(whole, 2) / h**2 / retardation

    def tritium(inlet: float, _: float, y: np.ndarray) -> np.ndarray:
        c, s = y.reshape(2, -1)
        whole, exchange = np.concatenate([[inlet], c, c[-2:-1]]), _EXCHANGE * (c - s)
        moved = _DISPERSION * np.diff(whole, 2) / h**2 - (whole[2:] - whole[:-2]) / (2 * h)
        return np.concatenate([(moved - exchange) / _MOBILE, exchange / (1 - _MOBILE)])

    def robertson(_: float, y: np.ndarray) -> np.ndarray:
        a, b, c = fields = y.reshape(3, -1)
        whole = np.concatenate([fields[:, 1:2], fields, fields[:, -2:-1]], axis=1)
        first, second = 0.04 * a - 1e4 * b * c, 3e7 * b**2
        return (0.01 * np.diff(whole, 2) / h**2 + [-first, first - second, second]).ravel()

    sizes = {"clay": [5.0], "tritium": [1.0, 1.0], "Robertson": [1, 1e-5, 1]}[name]
    count, times = points - (name != "Robertson"), _TIMES[name]
    neighbours = diags([1.0, 1.0], [-1, 1], (count, count))
    sparsity = kron(eye(len(sizes)), neighbours) + kron(np.ones((len(sizes),) * 2), eye(count))
    options = {"rtol": tolerance, "atol": tolerance * np.repeat(sizes, count)}
    run = partial(solve_ivp, method="BDF", jac_sparsity=sparsity, **options)

    def solve() -> np.ndarray:
        start = np.zeros(count * len(sizes))
        if name == "tritium":
            during = np.append(times[times < _PULSE], _PULSE)
            first = run(partial(tritium, 1), (0, _PULSE), start, t_eval=during).y
            after = times[times > _PULSE]
            second = run(partial(tritium, 0), (_PULSE, times[-1]), first[:, -1], t_eval=after).y
            return np.hstack([first[:, :-1], second])[None, 2 * count // 3 - 1]
        if name == "Robertson":
            start[:count] = 1 + np.cos(np.linspace(0, np.pi, count)) / 2
        found = run(clay if name == "clay" else robertson, times[[0, -1]], start, t_eval=times).y
        return found[count - 1 :: count]

    return solve


def fastest(side: Side, grids: Iterable[int], truth: np.ndarray) -> Result:
    """Of the loosest tolerances that will do, on the first three grids that have one."""

    def error(solve: Callable[[], np.ndarray]) -> float:
        try:
            return float(
                (abs(solve() - truth)[:, 1:].max(axis=1) / abs(truth)[:, 1:].max(axis=1)).max()
            )
        except (PneusaError, ValueError):  # BDF gave up, and its result is short.
            return np.inf

    found = list[Result]()
    for points in grids:
        if len(found) < 3 and error(side(points, _TOLERANCES[-1])) < ERROR:
            tolerance = next(t for t in _TOLERANCES if error(side(points, t)) < ERROR)
            solve = side(points, tolerance)
            seconds = min(repeat(solve, timer=process_time, number=1, repeat=5))
            found.append(Result(seconds, points, tolerance, error(solve)))
    return min(found)


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("| Problem | Solver | Points | Tolerance | Error | Seconds |\n" + "|---" * 6 + "|")
    for name in _TIMES:
        # That the other side reaches it too shows that it is right.
        truth = ours(name, 64 if name != "Robertson" else 24, 1e-6)()
        for label, side, grids in (("pneusa", ours, _OUR_POINTS), ("BDF", lines, _THEIR_POINTS)):
            seconds, points, tolerance, error = fastest(partial(side, name), grids, truth)
            cells = name, label, points, f"{tolerance:g}", f"{error:.1e}", f"{seconds:.3f}"
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
