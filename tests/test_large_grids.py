"""What large grids do differently: staged and pruned transforms, shared weights, other defaults."""

import numpy as np
import pytest
import torch

from pneusa import Simulator
from pneusa.numerics.bases import Cosine, Fourier
from pneusa.numerics.grid import Grid
from tests.solving import axis, error, first_sample, mesh, pose, simulator, solve

VORTICITY = "0.01*laplace(u) + diff(inverse_laplace(u), y)*u_x - diff(inverse_laplace(u), x)*u_y"


@pytest.mark.parametrize("batch", [1, 300])
@pytest.mark.parametrize("shape", [(18, 21), (15, 16), (6, 7, 12)])
@pytest.mark.parametrize("first", [Fourier, Cosine])
def test_pruned_transforms_keep_exactly_the_low_modes(first, shape, batch):
    kinds = [first, Fourier, Fourier][: len(shape)]
    axes = [kind("x", 0, 2 * np.pi, n) for kind, n in zip(kinds, shape, strict=True)]
    grid, phase = Grid(axes), torch.rand(batch, *[1] * len(shape), dtype=torch.float64)
    x, *_, y = (grid.tensor(grid.along(i, a.coordinates)) for i, a in enumerate(axes))
    low = (x.cos() * (2 * y + phase).sin()).expand(batch, *shape)
    found = grid.synthesis()(grid.analysis(modes=[5] * len(shape))(low + (3 * y).cos()))
    assert (found - low).abs().max() < 1e-13


@pytest.mark.parametrize("points", [16, 256])
def test_a_dealiased_flow_carries_its_vortices(points):
    """Taylor–Green's are steady but for viscosity, so a uniform wind moves them unchanged."""
    box = {"x": axis(points=points), "y": axis(points=points)}
    equation = f"{VORTICITY} - 2*t*u_y"
    discrete = pose(equation, "sin(2*x)*cos(y)", axes=box, dealias=True, t_end=0.1)
    t, x, y = mesh(discrete)
    exact = np.exp(-0.05 * t) * np.sin(2 * x) * np.cos(y - t**2)
    steps = 40 if points == 16 else 3
    assert error(solve(discrete, integrator="etdrk4", substeps=steps)["u"], exact) < 1e-9


def test_a_forced_reaction_in_three_dimensions_by_default():
    """Its Laplacian repeats its values, so the weights are shared."""
    forcing = "(cos(t) + 0.03*sin(t))*sin(x + y + z) + (sin(t)*sin(x + y + z))^3"
    box = {name: axis(points=48) for name in "xyz"}
    discrete = pose(f"0.01*laplace(u) - u^3 + {forcing}", 0, axes=box, dtype=torch.float32)
    states, steps = simulator(discrete, tolerance=1e-4).solve(discrete, discrete.initial_state())
    t, x, y, z = mesh(discrete)
    assert steps.integrator.name == "etdrk4"
    assert error(first_sample(discrete, states)["u"], np.sin(t) * np.sin(x + y + z)) < 1e-4


def test_the_gradient_through_staged_transforms():
    box = {"x": axis(points=256), "y": axis(points=256)}
    equations = {"u": "0.01*laplace(u) - a*cos(t)*u_y"}
    sim = Simulator(equations=equations, constants={"a": 1}, axes=box, dealias=True, step=0.005)
    a = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    u = sim.coords["y"].sin().expand(256, 256)
    sim({"u": u}, [0, 0.01], constants={"a": a})["u"][-1, 0, 0].backward()
    wanted = -np.exp(-1e-4) * np.sin(0.01) * np.cos(0.5 * np.sin(0.01))
    assert float(a.grad) == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize(
    ("equations", "initial"), [("0.01*u_xx", "sin(x)"), ({"u": "v", "v": "u_xx"}, {"v": 0})]
)
def test_single_precision_keeps_its_digits_over_thousands_of_steps(equations, initial):
    initial = initial if isinstance(initial, str) else initial | {"u": "sin(x)"}
    discrete = pose(equations, initial, axis(points=8), t_end=2, dtype=torch.float32)
    t, x = mesh(discrete)
    exact = np.sin(x) * (np.exp(-0.01 * t) if isinstance(initial, str) else np.cos(t))
    assert error(solve(discrete, integrator="etdrk4", substeps=1000)["u"], exact) < 3e-6
