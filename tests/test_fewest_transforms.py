"""The transforms of a rate are counted, and its value is compared with the one on the grid."""

import pytest
import torch

from pneusa.solvers.system import RightHandSide, direct_system
from pneusa.spaces import fourier
from tests.solving import axis, error, pose

PSI = "inverse_laplace(u)"
FLOW = {a: f"-(u*{a}_x + v*{a}_y + w*{a}_z)" for a in "uvw"}
DIVERGENCE = " + ".join(f"diff({FLOW[a]}, {x})" for a, x in zip("uvw", "xyz", strict=True))
# The equations, the axes, and the transforms with and without dealiasing.
CASES = {
    "Burgers": ("-u*u_x", "x", 2, 3),
    "a cubic flux, which aliases": ("-u^2*u_x", "x", 3, 3),
    "a third derivative": ("u*u_xxx + 3*u_x*u_xx + u*u_x", "x", 2, 5),
    "a tiny term that has no flux": ({"u": "u*u_x + 1e-20*v*u_x", "v": "0"}, "x", 4, 4),
    "one factor of two slopes": ("u^2*u_x + 2*u^2*u_y", "xy", 3, 3),
    "Cahn–Hilliard": ("laplace(u^3 - u - laplace(u))", "xyz", 2, 2),
    "Gray–Scott": ({"u": "1 - u - a*u*v^2", "v": "b*u*v^2 - v"}, "xy", 3, 3),
    "two reactions": ("a*u^2 + b*sin(u) + cos(x)", "x", 2, 2),
    "a forcing": ("diff(u^2, x) + cos(x - t)", "x", 3, 3),
    "only a fixed forcing": ("u_xx + cos(x)", "x", 0, 0),
    "vorticity": (f"diff({PSI}, y)*u_x - diff({PSI}, x)*u_y", "xy", 4, 5),
    "multipliers": ("multiplier(abs(wavenumber(x)), u^2 - u*convolve(exp(-x^2), u))", "x", 3, 3),
    "shallow water": (
        {"h": "-h*u_x - u*h_x - h*v_y - v*h_y", "u": "-u*u_x - v*u_y", "v": "-u*v_x - v*v_y"},
        "xy",
        9,
        12,
    ),
    "a flow, by inverse_laplace": (
        {
            a: f"{FLOW[a]} - diff(inverse_laplace({DIVERGENCE}), {x})"
            for a, x in zip("uvw", "xyz", strict=True)
        },
        "xyz",
        9,
        None,
    ),
    "a flow, by its constraint": (
        {a: f"{FLOW[a]} - p_{x}" for a, x in zip("uvw", "xyz", strict=True)},
        "xyz",
        9,
        15,
    ),
    "a potential": ("diff(u*phi_x, x) + diff(u*phi_y, y)", "xy", 5, 5),
}
CONSTRAINTS = {
    "a flow, by its constraint": {"p": "u_x + v_y + w_z = 0"},
    "a potential": {"phi": "phi - laplace(phi) = u"},
}


def counted_and_checked(discrete, monkeypatch):
    system, grid, fields = direct_system(discrete), discrete.grid, []
    noise = torch.randn(discrete.initial_state().shape, dtype=torch.float64)
    state = discrete.projection(system.modes)(noise)
    on_grid = RightHandSide(system, without_linear=True)
    wanted = on_grid(state, on_grid.evaluator.drive_at(0.3))
    with monkeypatch.context() as patch:
        for name in ("analyse", "synthesise"):
            own = getattr(fourier, name)
            patch.setattr(
                fourier, name, lambda x, *a, f=own, **k: fields.append(len(x)) or f(x, *a, **k)
            )
        rate = RightHandSide(system, spectral=True, without_linear=True)
        coefficients = grid.analysis(modes=system.modes)(state)
        fields.clear()
        found = rate(coefficients, rate.evaluator.drive_at(0.3))
    assert error(grid.synthesis()(found).numpy(), wanted.numpy()) < 1e-12
    return sum(fields)


@pytest.mark.parametrize("name", CASES)
def test_a_rate_takes_so_many_transforms(name, monkeypatch):
    equations, names, *counts = CASES[name]
    equations = equations if isinstance(equations, dict) else {"u": equations}
    settings = {
        "axes": {x: axis(points=10 + at) for at, x in enumerate(names)},
        "constraints": CONSTRAINTS.get(name),
        "constants": {"a": [1, 2], "b": [0, 3]} if "a*" in str(equations) else None,
    }
    for dealias, count in zip((True, False), counts, strict=True):
        if count is not None:
            discrete = pose(equations, dict.fromkeys(equations, 0), dealias=dealias, **settings)
            assert counted_and_checked(discrete, monkeypatch) == count


@pytest.mark.parametrize("dealias", [False, True])
@pytest.mark.parametrize(
    ("boundary", "rate", "count"),
    [
        ("neumann", "diff(u*u_x, x) + diff(u*u_y, y) + laplace(u^3)", 6),
        ("dirichlet", "diff(u^2, x) + diff(u^3, y) + laplace(u^3) + inverse_laplace(u^3)", 4),
    ],
)
def test_sines_and_cosines_keep_their_parities(boundary, rate, count, dealias, monkeypatch):
    box = {"x": axis(boundary, 13), "y": axis(points=10)}
    assert counted_and_checked(pose(rate, 0, axes=box, dealias=dealias), monkeypatch) == count


def test_dealiased_modes_are_not_stored_along_any_axis():
    discrete = pose("-u^2", 0, axes={x: axis(points=12) for x in "xyz"}, dealias=True)
    analyse = discrete.grid.analysis(modes=discrete.problem.modes)
    assert analyse(discrete.initial_state()).shape == (1, 1, 7, 7, 4)
