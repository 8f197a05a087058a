"""Random problems with known solutions, in any units.

`python -m tests.manufactured 0 500` solves that many by both models, and prints what went wrong.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy
from sympy import Heaviside, Max, Min, cos, exp, pi, sin, tanh

import pneusa
from pneusa.data import Custom
from pneusa.models import Direct, PNeuSA

X, T = sympy.symbols("x t", real=True)
MODELS = {"default": PNeuSA, "direct": Direct}


def history(rng):
    """A function of time that starts at zero, and its derivative."""
    start, width = round(rng.uniform(0.1, 0.8), 3), 10 ** rng.uniform(-4, -1)
    kind = rng.choice(["smooth", "frequency", "pulse", "switch", "box"])
    if kind == "switch":
        return Max(T - start, 0), Heaviside(T - start)
    if kind == "box":
        rate = Heaviside(T - start) * Heaviside(start + width - T) / width
        return Min(Max((T - start) / width, 0), 1), rate
    if kind == "pulse":
        shape = (
            (1 + tanh((T - start) / width)) / 2
            if rng.random() < 0.5
            else exp(-(((T - start) / width) ** 2))
        )
    else:
        shape = (
            sin(2 * pi * int(rng.choice([1, 5, 10, 20, 50])) * T)
            if kind == "frequency"
            else 1 - exp(-3 * T)
        )
    return shape, shape.diff(T)


@dataclass
class Manufactured:
    """Fields of size 1 on [0, 1] for a time of 1, and the same in other units as `settings`."""

    settings: dict
    solutions: dict
    offsets: dict
    units: dict

    def error(self, solution):
        """The worst field's, relative to its variation."""
        start, length = self.units["start"], self.units["length"]
        t, x = np.ix_(solution.t.values / self.units["time"], (solution.x.values - start) / length)
        errors = []
        for name, expression in self.solutions.items():
            exact = sympy.lambdify((T, X), expression)(t, x) + 0 * t * x
            found = solution[name].values.astype(float) / self.units[name] - self.offsets[name]
            errors.append(np.linalg.norm(found - exact) / np.linalg.norm(exact))
        return max(errors)


def manufacture(seed, *, scaled=True):
    rng, scaling = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    boundary = str(rng.choice(["periodic", "dirichlet", "neumann"]))
    names, at_rest = "uvw"[: rng.integers(1, 4)], rng.random() < 0.4
    reach = scaling.choice([0, 3, 15]) * scaled
    units = {key: float(10 ** scaling.uniform(-reach, reach)) for key in (*names, "length", "time")}
    units["start"] = units["length"] * float(scaling.choice([0, 0, -0.5, 1e3])) * scaled
    offsets = {name: float(scaling.choice([0, 0, 1, 300, 1e5])) * scaled for name in names}

    def mode(number):
        if boundary == "periodic":
            return sin(2 * pi * number * X + round(rng.uniform(0, 6), 2))
        return (sin if boundary == "dirichlet" else cos)(pi * number * X)

    solutions, rates = {}, {}
    for name in names:
        (shape, slope), moved = history(rng), mode(int(rng.integers(1, 5)))
        resting = 0 if at_rest else mode(int(rng.integers(1, 4))) * cos(2 * T)
        solutions[name] = moved * shape + resting
        rates[name] = moved * slope + sympy.diff(resting, T)

    def typed(expression):
        moved = {X: sympy.Symbol("X"), T: sympy.Symbol("T")}
        return str(expression.xreplace(moved)).replace("Heaviside", "heaviside")

    equations = {}
    for index, name in enumerate(names):
        other, diffusion = names[index - 1], round(10 ** rng.uniform(-3, -1), 4)
        cubic, coupling = float(rng.choice([0, 0.5])), round(rng.uniform(-1, 1), 2)
        speed = round(rng.uniform(-1, 1), 2) * (boundary == "periodic")
        exact = solutions[name]
        source = rates[name] - diffusion * exact.diff(X, 2) + speed * exact.diff(X)
        source += cubic * exact**3 - coupling * solutions[other]
        terms = f"{diffusion}*L^2*{name.upper()}_xx - {speed}*L*{name.upper()}_x"
        terms += f" - {cubic}*{name.upper()}^3 + {coupling}*{other.upper()} + {typed(source)}"
        equations[name] = f"{units[name]!r}/{units['time']!r}*({terms})"
    definitions = {"X": f"(x - {units['start']!r})/L", "T": f"t/{units['time']!r}"}
    definitions |= {n.upper(): f"{n}/{units[n]!r} - {offsets[n]!r}" for n in names}
    span = [units["start"], units["start"] + units["length"]]
    axis = {"range": span, "points": int(rng.choice([24, 32, 33])), "boundary": boundary}
    if boundary == "dirichlet":
        axis["values"] = {name: units[name] * offsets[name] for name in names}
    settings = {
        "equations": equations,
        "definitions": definitions,
        "constants": {"L": units["length"]},
        "axes": {"x": axis},
        "initial": {n: f"{units[n]!r}*({offsets[n]!r} + {typed(solutions[n])})" for n in names},
        "t_end": units["time"],
        "outputs": int(rng.choice([11, 21, 101])),
    }
    # A pulse that is over between two outputs would leave nothing to measure against.
    times = np.linspace(0, 1, settings["outputs"])
    sizes = [
        np.abs(sympy.lambdify((T, X), s)(times, 0.13 + 0 * times)).max() for s in solutions.values()
    ]
    if min(sizes) < 0.05:
        return manufacture(seed + 10**6, scaled=scaled)
    return Manufactured(settings, solutions, offsets, units)


def attempt(problem, model, **options):
    """The true error, and the run's metrics."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"enable_progress_bar": False, **options}
        result = pneusa.solve(Custom(**problem.settings), MODELS[model](), **options)
    return problem.error(result.solution), result.metrics


def outcome(seed, model):
    try:
        error, metrics = attempt(manufacture(seed), model)
    except pneusa.PneusaError as refusal:
        return "refused", str(refusal)
    details = f"{error:.1e}, estimated {metrics['estimated_error']:.1e}, {metrics['warnings']}"
    if error < 1e-5:
        return "accurate, warned" if metrics["warnings"] else "accurate", details
    if error > 3 * metrics["estimated_error"]:
        return "underestimated, warned" if metrics["warnings"] else "unannounced", details
    return "estimated, warned" if metrics["warnings"] else "estimated", details


if __name__ == "__main__":
    counts = Counter()
    for seed, model in product(range(*map(int, sys.argv[1:])), MODELS):
        verdict, details = outcome(seed, model)
        counts[model, verdict] += 1
        print(f"{seed} {model} {verdict}: {details}", flush=True)
    print(*sorted(counts.items()), sep="\n")
