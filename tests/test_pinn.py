"""The coordinate baselines: their residual, their accuracy and their training protocol."""

from pathlib import Path
from typing import Any

import numpy as np
import pytest
import torch
from lightning import Trainer, seed_everything
from torch import Tensor, nn

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.models import PINN
from pneusa.networks import FLS, MLP, PINNsFormer, QRes
from pneusa.perturbative.collocation import GridCollocation, RandomCollocation
from pneusa.perturbative.pointwise_residual import Function, PointwiseResidual, predicted_components
from pneusa.problem.discretisation import Discretisation

PERIODIC = {"range": [0, "2*pi"], "points": 16, "boundary": "periodic"}
DIRICHLET = {"range": [0, "pi"], "points": 15, "boundary": "dirichlet"}
NEUMANN = {"range": [0, "pi"], "points": 17, "boundary": "neumann"}

# A problem, and its exact solution as a network would output it.
EXACT: dict[str, tuple[dict[str, Any], Any]] = {
    "wave in second-order form": (
        {
            "equations": {"u": "v", "v": "laplace(u)/2"},
            "axes": {"x": DIRICHLET, "y": NEUMANN},
            "initial": {"u": 0, "v": "sin(x)*cos(y)"},
        },
        lambda t, x, y: [t.sin() * x.sin() * y.cos()],
    ),
    "values on the walls": (
        {
            "equations": {"u": "u_xx"},
            "axes": {"x": DIRICHLET | {"values": {"u": [1, "1 + pi"]}}},
            "initial": {"u": "1 + x + sin(x)"},
        },
        lambda t, x: [1 + x + (-t).exp() * x.sin()],
    ),
    "slopes on the walls": (
        {
            "equations": {"u": "u_xx"},
            "axes": {"x": NEUMANN | {"values": {"u": [0, "2*pi"]}}},
            "initial": {"u": "x^2 + cos(x)"},
        },
        lambda t, x: [x**2 + 2 * t + (-t).exp() * x.cos()],
    ),
    "coefficient, flux and forcing": (
        {
            "equations": {"u": "diff(c*u^2, x) + sin(x) - t^2*diff((2 + cos(x))*sin(x)^2, x)"},
            "coefficients": {"c": "2 + cos(x)"},
            "axes": {"x": PERIODIC},
            "initial": {"u": 0},
        },
        lambda t, x: [t * x.sin()],
    ),
    "complex field": (
        {"equations": {"u": "1j*u_xx"}, "axes": {"x": PERIODIC}, "initial": {"u": "exp(1j*x)"}},
        lambda t, x: [(x - t).cos(), (x - t).sin()],
    ),
    "cycle of rates": (
        {
            "equations": {"u": "v", "v": "u"},
            "axes": {"x": PERIODIC},
            "initial": {"u": "sin(x)", "v": 0},
        },
        lambda t, x: [t.cosh() * x.sin()],
    ),
}


@pytest.fixture(autouse=True)
def private_cache(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("PNEUSA_CACHE", str(tmp_path / "cache"))


def heat(**changes: Any) -> Custom:
    """u = exp(−t) sin x."""
    problem = {"equations": {"u": "u_xx"}, "axes": {"x": DIRICHLET}, "initial": {"u": "sin(x)"}}
    return Custom(**problem | {"t_end": 1, "outputs": 11, "estimate_error": False} | changes)


def small(network: nn.Module | None = None, **changes: Any) -> PINN:
    points = {"residual_points": 64, "initial_points": 32, "boundary_points": 16}
    schedule = {"learning_rate": 1e-2, "lr_decay": 0.8, "decay_every": 25}
    weights = {"initial_weight": 5, "boundary_weight": 5}
    return PINN(network or MLP(16, 2), **points | schedule | weights | changes)


def fit(model: PINN, data: Custom, steps: int, checkpoint: Path | None = None) -> Trainer:
    seed_everything(0, verbose=False)
    trainer = Trainer(max_steps=steps, accelerator="cpu", barebones=True)
    trainer.fit(model, datamodule=data, ckpt_path=checkpoint)
    return trainer


def largest_misses(data: Custom, function: Function) -> list[float]:
    collocation = RandomCollocation(50, 50, 50)
    lattice = collocation.lattice(data.problem)
    residual, draw = (
        PointwiseResidual(Discretisation(lattice), function),
        collocation.draw(lattice, 0),
    )
    walls = torch.cat([residual.boundary(points, i) for i, points in enumerate(draw.boundary)])
    misses = residual.interior(draw.residual), residual.initial(draw.initial), walls
    return [np.abs(part.detach().numpy()).max(initial=0) for part in misses]


@pytest.mark.parametrize("name", EXACT)
def test_the_residual_vanishes_for_the_exact_solution_alone(name: str) -> None:
    problem, solution = EXACT[name]
    data = Custom(**problem, t_end=1)

    def exact(points: Tensor) -> Tensor:
        return torch.stack(solution(*points.unbind(1)), dim=1)

    def wrong(points: Tensor) -> Tensor:
        return exact(points) + (1 + points[:, :1]) * points[:, 1:2] ** 3

    outputs = exact(torch.zeros(1, 1 + len(problem["axes"]))).shape[1]
    assert len(predicted_components(data.problem.equation)) == outputs
    assert max(largest_misses(data, exact)) < 1e-10
    interior, initial, boundary = largest_misses(data, wrong)
    assert min(interior, initial) > 1
    assert boundary > 1 or name == "cycle of rates"


@pytest.mark.parametrize(
    "network",
    [MLP(16, 2), QRes(16, 1), FLS(16, 2), PINNsFormer(8, feed_forward=16, output_width=16)],
    ids=lambda network: type(network).__name__,
)
def test_each_network_solves_the_heat_equation(network: nn.Module) -> None:
    model, data = small(network), heat()
    fit(model, data, 250)
    result = pneusa.solve(data, model)
    u = result.solution.u
    exact = np.exp(-u.t) * np.sin(u.x)
    error = np.linalg.norm(u - exact) / np.linalg.norm(exact)
    print(f"{type(network).__name__}: relative error {error:.4f}")
    assert error < 0.05
    assert set(result.metrics["error"]) == {"direct", "pinn"}


def test_a_velocity_is_predicted_as_the_time_derivative() -> None:
    model = small()
    data = heat(equations={"u": "v", "v": "u_xx"}, initial={"u": "sin(x)", "v": 0}, outputs=101)
    fit(model, data, 2)
    solution = pneusa.solve(data, model).solution
    differences = solution.u.differentiate("t", edge_order=2)
    assert np.linalg.norm(solution.v - differences) < 0.01 * np.linalg.norm(differences)


@pytest.mark.parametrize("grid_points", [None, 8])
def test_training_stays_in_its_window(grid_points: int | None) -> None:
    model, latest = small(grid_points=grid_points, normalise=False), []
    model.network.register_forward_pre_hook(lambda _, x: latest.append(x[0][:, 0].max().item()))
    fit(model, heat(t_train=0.5), 3)
    assert 0.45 < max(latest) <= 0.5


def test_a_resumed_run_equals_an_unbroken_one(tmp_path: Path) -> None:
    unbroken, resumed = small(decay_every=2), small(decay_every=2)
    fit(unbroken, heat(), 7)
    fit(small(decay_every=2), heat(), 3).save_checkpoint(tmp_path / "half.ckpt")
    fit(resumed, heat(), 7, tmp_path / "half.ckpt")
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    with pytest.raises(InputError, match="another initial state"):
        fit(small(), heat(initial={"u": "sin(2*x)"}), 7, tmp_path / "half.ckpt")


def test_devices_share_out_every_point_once() -> None:
    collocation = GridCollocation(5)
    points = collocation.draw(collocation.lattice(heat().problem), 0).residual
    shares = [points.share(rank, 3) for rank in range(3)]
    seen = [pair for share in shares for pair in zip(share.times, share.nodes[0], strict=True)]
    assert len(seen) == len(set(seen)) == 25


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": {"u": "inverse_laplace(u)"}}, "not local"),
        (
            {"initial": {"u": "a*sin(x)"}, "initial_parameters": {"a": [1, 2]}, "test_states": 1},
            "2 initial states",
        ),
    ],
)
def test_what_a_pinn_cannot_solve_is_refused(changes: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        fit(small(), heat(**changes), 1)
