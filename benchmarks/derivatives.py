"""A gradient's cost beside a solve's, and one step at a time, on Kuramoto–Sivashinsky.

Both sides take the same dealiased ETDRK4 steps in float32. The loss is the last state's mean
square, and its gradient is for the first state and for the factor of u_xx.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.measuring import Job
from benchmarks.tasks import Trial
from pneusa import Simulator

STEPS, _STEP, _POINTS, _LENGTH = 2000, 0.02, 128, 32 * np.pi
_X = np.arange(_POINTS) * _LENGTH / _POINTS
_START = (np.cos(_X / 16) * (1 + np.sin(_X / 16))).astype(np.float32)
PARTS = ("solve", "gradient", "stepper")


def derivative_jobs(*, peer: bool) -> Iterator[Job]:
    job = partial(Job, "derivatives", "kuramoto_sivashinsky")
    for part in PARTS:
        yield job("given steps", part, partial(ours, part, integrator="etdrk4", step=_STEP))
        if peer:
            yield job("exponax", part, partial(exponax, part))
    for part in PARTS[:2]:
        yield job("automatic steps", part, partial(ours, part))


def ours(part: str, steps: int = STEPS, **stepping: Any) -> Trial:
    simulator = Simulator(
        equations={"u": "-u*u_x - a*u_xx - u_xxxx"},
        constants={"a": 1},
        axes={"x": {"range": [0, _LENGTH], "points": _POINTS, "boundary": "periodic"}},
        dealias=True,
        precision="32-true",
        **stepping,
    )
    start, times = {"u": torch.tensor(_START)}, [0, steps * _STEP]

    def solve() -> torch.Tensor:
        return simulator(start, times)["u"][-1].square().mean()

    def gradient() -> torch.Tensor:
        u, a = start["u"].clone().requires_grad_(), torch.ones((), requires_grad=True)
        loss = simulator({"u": u}, times, constants={"a": a})["u"][-1].square().mean()
        return torch.autograd.grad(loss, (u, a))[1]

    def stepped(step: Callable[..., dict[str, torch.Tensor]]) -> torch.Tensor:
        state = start
        for _ in range(steps):
            state = step(state)
        return state["u"].square().mean()

    if part == "stepper":
        return _valued(partial(stepped, simulator.stepper(_STEP, start)))
    return _valued(solve if part == "solve" else gradient)


def exponax(part: str, steps: int = STEPS) -> Trial:
    import exponax as ex
    import jax

    def stepper(a: Any) -> Any:
        return ex.stepper.KuramotoSivashinskyConservative(
            1, _LENGTH, _POINTS, _STEP, second_order_scale=a, order=4, single_channel=True
        )

    def loss(u: Any, a: Any) -> Any:
        return (ex.RepeatedStepper(stepper(a), steps)(u) ** 2).mean()

    start, step = jax.numpy.asarray(_START[None]), jax.jit(stepper(1.0).__call__)
    solve, gradient = jax.jit(loss), jax.jit(jax.grad(loss, (0, 1)))

    def stepped() -> Any:
        u = start
        for _ in range(steps):
            u = step(u)
        return (u**2).mean()

    runs = (lambda: solve(start, 1.0)), (lambda: gradient(start, 1.0)[1]), stepped
    return _valued(lambda: runs[PARTS.index(part)]().block_until_ready())


def _valued(run: Callable[[], Any]) -> Trial:
    return Trial(run, lambda value: {"value": float(value)})
