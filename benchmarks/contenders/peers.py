"""exponax, deepwave and py-pde, each imported only when it runs."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from benchmarks.tasks import Setting, Task, Trial, scored_by_series
from pneusa.equations.operators import Derivative
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.time_grid import steps_for
from pneusa.spaces.grid import Grid
from pneusa.stepping.dense_output import interpolate, lagrange_stencils


def exponax(task: Task, setting: Setting, dtype: torch.dtype) -> Trial:
    """The integrator is etdrk2, etdrk3 or etdrk4. The whole rollout is compiled as one.

    A step may be longer than the outputs' spacing, which are then interpolated as ours are.
    """
    import exponax as ex
    import jax

    jax.config.update("jax_enable_x64", dtype == torch.float64)
    problem = task.on(setting.points)
    axis, end = problem.axes[0], problem.times[-1]
    is_long = setting.step > 1.001 * task.interval
    frames = int(steps_for(end, setting.step)) if is_long else len(problem.times) - 1
    substeps = int(steps_for(end / frames, setting.step))
    shared = (len(problem.axes), axis.length, axis.points, end / frames / substeps)
    # It keeps the modes that we do: without dealiasing, all of them.
    fraction = (axis.highest_mode(problem.modes[0]) + 1.5) / (axis.points // 2)
    options: dict[str, Any] = {
        "order": int(setting.integrator[-1]),
        "dealiasing_fraction": fraction,
    }
    stepper: Any = ex.stepper.Burgers(*shared, diffusivity=0.01, **options)
    if task.name == "kdv":
        options |= {"single_channel": True, "conservative": True, "hyper_diffusivity": 0.0}
        stepper = ex.stepper.KortewegDeVries(
            *shared, convection_scale=1.0, dispersivity=0.0025, **options
        )
    if substeps > 1:
        stepper = ex.RepeatedStepper(stepper, substeps)
    initial = jax.numpy.asarray(Discretisation(problem).initial_state().transpose(0, 1).numpy())
    rollout = jax.vmap(ex.rollout(stepper, frames, include_init=True))
    compiled = jax.jit(rollout).lower(initial).compile()
    stencils = lagrange_stencils(np.linspace(0, end, frames + 1), problem.times)

    def run() -> Tensor:
        states = torch.from_dlpack(compiled(initial).block_until_ready())
        return (interpolate(states, stencils) if is_long else states).transpose(0, 2)

    return Trial(run, lambda states: scored_by_series(task, problem, states))


def deepwave(task: Task, setting: Setting, dtype: torch.dtype) -> Trial:
    """The integrator is fd4, fd6 or fd8. It gets the same projected speed as our solves.

    The wave never reaches the walls, so it needs no absorbing layer.
    """
    from deepwave import scalar

    problem = task.on(setting.points)
    grid, substeps = Grid(problem.axes), int(steps_for(task.interval, setting.step))
    h = task.interval / substeps
    speed_squared = problem.coefficients["c2"](problem.bindings()).expand(grid.shape)
    u = grid.tensor(problem.initial_values()[:, 0])
    laplacian = sum(grid.differentiation(Derivative(n, 0, (0, 0)))(u) for n in ((2, 0), (0, 2)))
    before = u + h**2 / 2 * speed_squared * laplacian
    speed, now, before = (part.to(dtype).contiguous() for part in (speed_squared.sqrt(), u, before))

    @torch.no_grad()
    def run() -> Tensor:
        frames = torch.from_numpy(np.empty((len(problem.times), *now.shape), now.numpy().dtype))

        def keep(state: Any) -> None:
            frames[state.step // substeps] = state.get_wavefield("wavefield_0")

        frames[-1] = scalar(
            speed,
            [axis.spacing for axis in problem.axes],
            h,
            wavefield_0=now,
            wavefield_m1=before,
            nt=substeps * (len(frames) - 1),
            accuracy=int(setting.integrator[-1]),  # type: ignore[arg-type, unused-ignore]
            pml_width=0,
            pml_freq=1.0,
            forward_callback=keep,
            callback_frequency=substeps,
        )[0]
        return frames

    def assess(frames: Tensor) -> dict[str, float]:
        return {"error": task.error({"u": onto_reference(frames).transpose(0, 1)})}

    def onto_reference(frames: Tensor) -> Tensor:
        return Grid(problem.axes, dtype).interpolation(task.reference.coordinates)(frames)

    return Trial(run, assess)


def py_pde(task: Task, setting: Setting, dtype: torch.dtype) -> Trial:
    """Second-order differences and RK4. The stepper is compiled once, outside the timing."""
    import pde

    problem = task.data.problem
    axis = problem.axes[0]
    grid = pde.CartesianGrid([(axis.start, axis.stop)], setting.points)
    pulse = pde.ScalarField.from_expression(grid, "exp(-x**2/0.02)/sqrt(0.02*pi)")
    initial = pde.FieldCollection([pulse, pde.ScalarField(grid)], labels=["u", "v"])
    equation = pde.PDE({"u": "v", "v": "laplace(u) - 10*sin(u)"}, bc={"value": 0})
    solver = pde.solvers.RungeKuttaSolver(equation, backend="numba", adaptive=False)
    h = task.interval / int(steps_for(task.interval, setting.step))
    advance = solver.make_stepper(initial, h)
    advance(initial.copy(), problem.times[0], problem.times[1])

    def run() -> np.ndarray:
        state = initial.copy()
        frames = [state.data[0].copy()]
        for start, stop in pairwise(problem.times):
            advance(state, start, stop)
            frames.append(state.data[0].copy())
        return np.stack(frames)

    def assess(frames: np.ndarray) -> dict[str, float]:
        spline = make_interp_spline(grid.axes_coords[0], frames, k=5, axis=1)
        return {"error": task.error({"u": torch.tensor(spline(axis.coordinates))[None]})}

    return Trial(run, assess)


# For each task: the peer's name, its module, and what prepares it.
PEERS: dict[str, tuple[str, str, Callable[[Task, Setting, torch.dtype], Trial]]] = {
    "klein_gordon": ("py-pde", "pde", py_pde),
    "burgers": ("exponax", "exponax", exponax),
    "wave": ("deepwave", "deepwave", deepwave),
    "kdv": ("exponax", "exponax", exponax),
}
