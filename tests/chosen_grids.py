"""Random problems with exact solutions and no points, on one to three axes of every kind.

`python -m tests.chosen_grids 0 300` solves that many with default settings.
"""

import io
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import sympy
import yaml
from sympy import atan, cos, cosh, exp, pi, sin, tanh

import pneusa
from pneusa.app import run

T = sympy.Symbol("t", real=True)
AXES = sympy.symbols("x y z", real=True)
X = AXES[0]
TOLERANCE = 1e-6


def simulate(*flags, model=None, **data):
    """The result of `pneusa simulate` on these data settings."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        config = Path(folder, "config.yaml")
        config.write_text(yaml.safe_dump({"data": data, "model": model}, sort_keys=False))
        given = [f"--config={config}", f"--out={folder}/run", "--save_figures=false", *flags]
        return pneusa.load(run(["simulate", *given, "--trainer.enable_progress_bar=false"]))


def forced(rng):
    """Any profile, with the source that makes it solve a reaction, advection and diffusion."""

    def draw(low, high):
        return round(float(rng.uniform(low, high)), 2)

    count = int(rng.choice([1, 2, 3], p=[0.55, 0.35, 0.1]))
    kinds = [str(rng.choice(["periodic", "dirichlet", "neumann", "walls"])) for _ in range(count)]
    exact = exp(draw(-1, 3) * T)
    for index, (x, kind) in enumerate(zip(AXES, kinds, strict=False)):
        moving = draw(-1, 1) * T
        phase = {
            "periodic": sin(2 * pi * (x - moving) + draw(0, 6)),
            "dirichlet": cos(pi * x) - moving / 2,
            "neumann": cos(pi * x) - moving / 2,
            "walls": 2 * x - 1 - moving / 2,
        }[kind]
        steepness = draw(1, 12 / count**1.5) if not index else draw(0.3, 1.5 / (count - 1))
        shape = rng.choice(["front", "steepening", "pulse"])
        steepness *= (0.2 + 0.8 * T) if shape == "steepening" else 1
        profile = exp(-((steepness * phase) ** 2)) if shape == "pulse" else tanh(steepness * phase)
        exact *= (profile + draw(0.2, 1)) * (sin(pi * x) if kind == "dirichlet" else 1)
    diffusion, growth = round(10 ** draw(-2.5, -1), 4), draw(0, 3)
    speed, burgers, cubic = (draw(0.1, 1) * int(rng.random() < 0.5) for _ in range(3))
    laplacian = sum(exact.diff(x, 2) for x in AXES[:count])
    source = exact.diff(T) - diffusion * laplacian + (speed + burgers * exact / 10) * exact.diff(X)
    source += cubic * exact**3 / 10 - growth * exact
    rate = f"{diffusion}*laplace(u) - ({speed} + {burgers}*u/10)*u_x - {cubic}*u^3/10 + {growth}*u"
    # The text of a source in 3D is too long for one expression.
    terms = {f"s{at}": str(term) for at, term in enumerate(sympy.Add.make_args(source))}
    walls = {
        x.name: {
            "low": f"u = {exact.subs(x, 0)}",
            "high": f"u + u_{x} = {(exact + exact.diff(x)).subs(x, 1)}",
        }
        for x, kind in zip(AXES, kinds, strict=False)
        if kind == "walls"
    }
    return exact, {
        "equations": {"u_t": " + ".join([rate, *terms])},
        "definitions": terms,
        "axes": {
            x.name: {"range": [0, 1], "boundary": k} for x, k in zip(AXES, kinds, strict=False)
        },
        "boundaries": {"u": walls} if walls else None,
        "t_end": 1,
    }


def free(rng):
    """A known solution of an equation without a source."""

    def draw(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def line(low, high, boundary, **more):
        return {"x": {"range": [low, high], "boundary": boundary, **more}}

    def held(exact, low, high):
        ends = {"low": f"u = {exact.subs(X, low)}", "high": f"u = {exact.subs(X, high)}"}
        return {"axes": line(low, high, "walls"), "boundaries": {"u": {"x": ends}}}

    kind, a, c = rng.integers(8), draw(0.7, 2), draw(0.2, 0.8)
    if kind == 0:  # Burgers' front
        exact = c - tanh((X - c * T) / (2 * (nu := round(a / 60, 3))))
        return exact, {"equations": {"u": f"{nu}*u_xx - u*u_x"}, "t_end": 1, **held(exact, -1, 1)}
    if kind == 1:  # Cole and Hopf's steepening wave
        nu, nearness = round(c / 20, 3), 1 + round(a / 30, 3)
        exact = 2 * nu * sin(X) * exp(-nu * T) / (nearness + cos(X) * exp(-nu * T))
        axes = line(0, "2*pi", "periodic") if a > 1.3 else line(0, "pi", "dirichlet")
        return exact, {"equations": {"u": f"{nu}*u_xx - u*u_x"}, "t_end": 3, "axes": axes}
    if kind == 2:  # Ablowitz and Zeppetella's front, into an unstable state
        exact = 1 / (1 + exp(X - 5 * T)) ** 2
        return exact, {"equations": {"u": "u_xx + 6*u*(1 - u)"}, "t_end": a, **held(exact, -9, 15)}
    if kind == 3:  # Allen–Cahn's front, at rest in a moving frame
        exact = tanh(8 * a * (X - c * T))
        rate = f"u_xx/(2*(8*{a})^2) + u - u^3 - {c}*u_x"
        return exact, {"equations": {"u": rate}, "t_end": 1, "axes": line(-2, 3, "neumann")}
    if kind == 4:  # KdV's soliton
        exact = 2 * a**2 / cosh(a * (X - 4 * a**2 * T)) ** 2
        axes = line(-15, 20, "periodic")
        return exact, {"equations": {"u": "-6*u*u_x - u_xxx"}, "t_end": c / 2, "axes": axes}
    if kind == 5:  # sine-Gordon's kink
        exact = 4 * atan(exp((X - c * T) / sympy.sqrt(1 - c**2)))
        return exact, {
            "equations": {"u_tt": "u_xx - sin(u)"},
            "t_end": 2 * a,
            "axes": line(-18, 18, "open"),
        }
    profile = tanh(a * (X - c * T)) if rng.random() < 0.5 else exp(-((a * (X - c * T)) ** 2))
    axes = line(-5, 5, "open")
    if kind == 7:
        axes |= {"y": {"range": [0, 1], "boundary": str(rng.choice(["periodic", "neumann"]))}}
    return profile, {"equations": {"u_tt": f"{c}^2*laplace(u)"}, "t_end": 8 / c, "axes": axes}


def outcome(seed):
    """The error, relative to the solution's variation, and the points; or the refusal."""
    rng = np.random.default_rng([24, seed])
    exact, data = (forced if rng.random() < 0.65 else free)(rng)
    initial = {"u": str(exact.subs(T, 0))}
    if "u_tt" in data["equations"]:
        initial["u_t"] = str(exact.diff(T).subs(T, 0))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = simulate(**data, initial=initial, outputs=11, estimate_error=False)
    except pneusa.PneusaError as refusal:
        return None, str(refusal)
    u = result.solution.u
    places = np.ix_(*(u[name].values for name in u.dims))
    wanted = sympy.lambdify((T, *AXES[: u.ndim - 1]), exact)(*places) + np.zeros(u.shape)
    error = np.linalg.norm(u.values - wanted) / np.linalg.norm(wanted - wanted.mean())
    kinds = " ".join(axis["boundary"] for axis in data["axes"].values())
    return error, f"{kinds} {result.metrics['points']} {result.metrics['warnings']}"


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        started = time.monotonic()
        error, details = outcome(seed)
        verdict = "refused" if error is None else "right" if error < 30 * TOLERANCE else "wrong"
        counts[verdict] += 1
        seconds = time.monotonic() - started
        print(f"{seed} {verdict} {error or 0:.1e} {seconds:.1f} s: {details}", flush=True)
    print(dict(counts))
