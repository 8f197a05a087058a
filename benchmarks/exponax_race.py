"""All of exponax's nonlinear steppers beside their equations as text, in float32.

Step for step, both sides take the same dealiased ETDRK4 steps, forward and for the gradient of the
last state's mean square by the first. At equal error, each has the setting that reaches 1e-4 first.
"""

import argparse
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from math import ceil, inf
from pathlib import Path
from statistics import geometric_mean, median
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.exponax_equations import STEPPERS, Stepper
from benchmarks.measuring import Record
from benchmarks.tables import PAGE, fill_in, markdown
from pneusa import Simulator
from pneusa.errors import BlowUpError
from pneusa.kernels.linking import Call, Program
from pneusa.stepping.loop import latest_loop

# By the number of axes. Step for step: the points and the steps. At equal error: the points and the
# states. Most rows reach that error in tens of steps, so a smaller solve would time only its call.
STEPS = {1: (256, 2000), 2: (128, 100), 3: (32, 20)}
SIZES = {1: (256, 1024), 2: (512, 1), 3: (64, 1)}
ERROR, _MOST_STEPS, _TURNS = 1e-4, 2000, 3
# With this fusion, XLA in jaxlib 0.10.2 gets some sums over a 3D field wrong.
_WITHOUT_YNN: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}

Run = Callable[[], Any]


def ours(stepper: Stepper, start: np.ndarray, end: float, **stepping: Any) -> tuple[Run, Run]:
    """A user's call for the state at `end`, and for the gradient. States are (sample, field, …)."""
    settings = stepper.settings(start.shape[-1])
    simulator = Simulator(**settings, **stepping, precision=str(8 * start.itemsize))

    def solve(fields: Tensor) -> Tensor:
        found = simulator(dict(zip(stepper.equations, fields.unbind(1), strict=True)), [0, end])
        return torch.stack([found[name][:, -1] for name in stepper.equations], dim=1)

    def gradient() -> Tensor:
        fields = torch.from_numpy(start).requires_grad_()
        return torch.autograd.grad(solve(fields).square().mean(), fields)[0]

    return partial(solve, torch.from_numpy(start)), gradient


def theirs(
    stepper: Stepper, start: np.ndarray, end: float, steps: int, order: int, wanted: Any
) -> Run:
    """The whole solve, compiled. It is the gradient if that is `wanted`, and not a state."""
    import exponax
    import jax

    one = stepper.in_exponax(start.shape[-1], end / steps, order)
    solve, given = jax.vmap(exponax.RepeatedStepper(one, steps)), jax.numpy.asarray(start)
    is_gradient, values = wanted
    function = jax.grad(lambda u: (solve(u) ** 2).mean()) if is_gradient else solve
    lowered = jax.jit(function).lower(given)
    compiled = lowered.compile()
    if distance(compiled(given), values) > 0.05:
        compiled = lowered.compile(_WITHOUT_YNN)
    return lambda: compiled(given).block_until_ready()


def distance(found: Any, wanted: Any) -> float:
    found, wanted = np.asarray(found, float), np.asarray(wanted, float)
    return float(np.nan_to_num(np.linalg.norm(found - wanted) / np.linalg.norm(wanted), nan=inf))


def step_for_step(stepper: Stepper, points: int, steps: int, turns: int = _TURNS) -> Record:
    start, end = stepper.start(points, 1).astype("f4"), stepper.span * min(1, steps / 100)
    solve, gradient = ours(stepper, start, end, integrator="etdrk4", substeps=steps)
    runs = {"gradient": gradient, "solve": solve}
    found = {name: run() for name, run in runs.items()}
    calls = latest_loop().step.calls
    transforms = Program([c for c in calls if isinstance(c, Call) and c.kernel.name == "fft"])
    differences = []
    for name, values in found.items():
        peer = theirs(stepper, start, end, steps, 4, (name == "gradient", values))
        differences.append(distance(peer(), values))
        runs[f"their {name}"] = peer
    times = _in_turns(runs | {"transforms": partial(transforms, steps)}, turns)
    return times | {"difference": max(differences)}


def settings_for_error(stepper: Stepper) -> Record:
    """The fewest steps of each method, and the loosest tolerance, that reach the error."""
    import jax

    start, exact = _problem(stepper)

    def is_met(**stepping: Any) -> bool:
        try:
            return distance(ours(stepper, start, stepper.span, **stepping)[0](), exact) <= ERROR
        except BlowUpError:
            return False

    def peer_meets(order: int, steps: int) -> bool:
        return distance(peer(order)(jax.numpy.asarray(start), steps), exact) <= ERROR

    @cache
    def peer(order: int) -> Any:
        def solve(state: Any, steps: Any) -> Any:
            one = stepper.in_exponax(start.shape[-1], stepper.span / steps, order)
            return jax.lax.fori_loop(0, steps, lambda _, u: one(u), state)

        return jax.jit(jax.vmap(solve, (0, None)), compiler_options=_WITHOUT_YNN)

    steps = {
        name: _fewest(lambda n, name=name: is_met(integrator=name, substeps=n), _MOST_STEPS)  # type: ignore[misc]
        for name in ("etdrk4", "adams")
    }
    tolerances = 10 ** -np.arange(1, 7, 0.5)
    tolerance = next(float(own) for own in tolerances if is_met(tolerance=own))
    # A step of order p takes p rates. Where its weights lose their imaginary part, as for a
    # dispersive wave, it reaches no such error, and is timed at the steps that ETDRK4 should take.
    orders: dict[int, Any] = {4: steps["etdrk4"]}
    if peer_meets(4, ceil(1.25 * orders[4])):
        orders[4] = _fewest(partial(peer_meets, 4), 1.25 * orders[4])
        for order in (3, 2):
            if not peer_meets(order, most := 4 * orders[4] // order):
                break
            orders[order] = _fewest(partial(peer_meets, order), most)
    return {"steps": steps, "tolerance": tolerance, "orders": orders}


def at_equal_error(stepper: Stepper, settings: Record) -> Record:
    start, exact = _problem(stepper)
    posed = stepper, start, stepper.span
    runs = {"automatic": ours(*posed, tolerance=settings["tolerance"])[0]}
    for name, steps in settings["steps"].items():
        runs |= {name: ours(*posed, integrator=name, substeps=steps)[0]} if steps else {}
    for order, steps in settings["orders"].items():
        runs |= {str(order): theirs(*posed, steps, int(order), (False, exact))} if steps else {}
    errors, times = {name: distance(run(), exact) for name, run in runs.items()}, _in_turns(runs, 1)
    method, order = (
        min(times.keys() & set(map(str, settings[side])), key=times.__getitem__)
        for side in ("steps", "orders")
    )
    chosen = {"given": method, "automatic": "automatic", "theirs": order}
    found = {side: (times[name], errors[name]) for side, name in chosen.items()}
    return found | {"method": f"{method}, {settings['steps'][method]}"}


def _problem(stepper: Stepper) -> tuple[np.ndarray, Tensor]:
    """The first states, and the last ones in double precision, to 1e-6."""
    start = stepper.start(*SIZES[stepper.dimensions]).astype("f4")
    return start, ours(stepper, start.astype("f8"), stepper.span, tolerance=1e-6)[0]()


def _fewest(is_enough: Callable[[int], bool], most: float) -> int | None:
    """By doubling and then bisection, to a twentieth."""
    low, high = 0, 4
    while not is_enough(high):
        if high >= most:
            return None
        low, high = high, min(2 * high, ceil(most))
    while high > 1.05 * low + 1:
        middle = max(low + 1, (low + high) // 2)
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def _in_turns(runs: Mapping[str, Run], turns: int) -> dict[str, float]:
    """Each one's median seconds, so that a slow spell of the machine decides no ratio."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(turns):
        for name, run in runs.items():
            started = perf_counter()
            run()
            times[name].append(perf_counter() - started)
    return {name: median(own) for name, own in times.items()}


def figures(steps: Record, error: Record) -> dict[str, float]:
    """One row's ratios. Above 1, we are the faster."""
    return {
        "Forward": steps["their solve"] / steps["solve"],
        "Gradient": steps["their gradient"] / steps["gradient"],
        "Gradient, in solves": steps["gradient"] / steps["solve"],
        "Equal error, given steps": error["theirs"][0] / error["given"][0],
        "Equal error, automatic": error["theirs"][0] / error["automatic"][0],
    }


def tables(results: Mapping[str, Record]) -> dict[str, str]:
    """A summary for each number of threads that is complete, and the rows of the fewest."""
    summary, rows = list[Iterable[str]](), list[Iterable[str]]()
    for threads in sorted({key.split("/")[0] for key in results} - {"settings"}, key=int):
        pairs = {
            title: [results.get(f"{threads}/{title}/{part}") for part in ("steps", "error")]
            for title in STEPPERS
        }
        found = {title: figures(a, b) for title, (a, b) in pairs.items() if a and b}
        if len(found) < len(pairs):
            continue
        names = list(next(iter(found.values())))
        columns = [[own[name] for own in found.values()] for name in names]
        cells = (f"{geometric_mean(c):.1f} ({min(c):.1f} to {max(c):.1f})" for c in columns)
        summary = [*(summary or [["Threads", *names]]), [threads, *cells]]
        if not rows:
            rows = [["Stepper", "Our ms", "In transforms", *names, "Our given steps"]]
            for title, own in found.items():
                steps, error = (results[f"{threads}/{title}/{part}"] for part in ("steps", "error"))
                times = f"{1e3 * steps['solve']:.1f}", f"{steps['transforms'] / steps['solve']:.0%}"
                rows.append([title, *times, *(f"{x:.1f}" for x in own.values()), error["method"]])
    return {"exponax": markdown(summary), "steppers": markdown(rows)} if rows else {}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.exponax_race", description=__doc__)
    add = parser.add_argument
    add("--threads", type=int, default=1, help="for both sides (default: 1)")
    add("--only", default="", help="a regular expression for some rows")
    add(
        "--search", action="store_true", help="only find the settings, which needs no quiet machine"
    )
    add("--out", type=Path, default=Path("runs/exponax.json"), help="a run resumes from here")
    add("--no-docs", action="store_true", help="leave docs/performance.md as it is")
    options = parser.parse_args()
    # The size of XLA's thread pool.
    os.environ["NPROC"] = str(options.threads)
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore")
    out = options.out
    out.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(out.read_text()) if out.exists() else {}

    def measured(key: str, measure: Callable[..., Record], *arguments: Any) -> Record:
        if key not in results:
            results[key] = measure(*arguments)
            out.write_text(json.dumps(results, indent=1))
            print(key, results[key], flush=True)
        return dict(results[key])

    for title in filter(re.compile(options.only).search, STEPPERS):
        stepper, key = STEPPERS[title], f"{options.threads}/{title}"
        settings = measured(f"settings/{title}", settings_for_error, stepper)
        if not options.search:
            measured(f"{key}/steps", step_for_step, stepper, *STEPS[stepper.dimensions])
            measured(f"{key}/error", at_equal_error, stepper, settings)
    print(*(parts := tables(results)).values(), sep="\n\n")
    if not options.no_docs:
        PAGE.write_text(fill_in(PAGE.read_text(encoding="utf-8"), parts), encoding="utf-8")


if __name__ == "__main__":
    main()
