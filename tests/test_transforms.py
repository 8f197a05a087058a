"""A discretisation and its stiff operator are pure functions of the constants and coefficients."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

from pneusa import Simulator
from pneusa.errors import InputError
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.posing import pose
from pneusa.problem.profiles import TensorProfile
from pneusa.solvers.splitting import Splitting
from pneusa.solvers.system import RightHandSide, direct_system
from pneusa.spaces.pencils import times_matrices
from tests.solving import axis

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script`")

ROBIN = {"low": "u = a*cos(t)", "high": "u_x + a*u = 0"}
# No other test has these sizes, so their matrices are first made under a transform.
CASES = {
    "periodic": {"equations": {"u": "a*u_xx + a*inverse_laplace(u) - u*u_x"}, "x": axis(points=19)},
    "coupled": {"equations": {"u_tt": "a^2*u_xx - sin(u)"}, "x": axis("neumann", 11)},
    "wall values": {"equations": {"u": "a*u_xx"}, "x": axis("dirichlet", 13, values=["a", 2])},
    "formula": {
        "equations": {"u": "diff(k*u_x, x)"},
        "coefficients": {"k": "2 + sin(a*x)"},
        "x": axis("neumann", 13),
    },
    "projected": {
        "equations": {"u": "k*u_xx"},
        "coefficients": {"k": {"expression": "2 + cos(a*x)", "project": -1}},
        "x": axis("dirichlet", 11),
    },
    "array": {"equations": {"u": "diff(k*u_x, x)"}, "coefficients": {"k": 1}, "array": True},
    "robin": {"equations": {"u": "a*u_xx"}, "boundaries": {"u": {"x": ROBIN}}},
    "implicit": {
        "equations": {"diff(u - a*u_xx, t)": "u_xx + u_y"},
        "boundaries": {"u": {"x": ROBIN}},
        "y": axis(points=5),
    },
    "two walls": {
        "equations": {"u": "a*u_xx + u_yy"},
        "boundaries": {"u": {"x": "u = 0", "y": "u_y = 0"}},
        "y": axis("walls", 7),
    },
    "open": {"equations": {"u_tt": "a^2*u_xx"}, "x": axis("open", 11, layer=4), "learn": ["a"]},
}


def discretiser(x=None, y=None, array=False, **settings):
    axes = {"x": x or axis("walls", 9), **({"y": y} if y else {})}
    if "boundaries" not in settings and not x:
        settings["boundaries"] = {"u": {"x": "u_x = 0"}}
    free = [] if "learn" in settings else ["a"]
    problem = pose(axes=axes, constants={"a": 1}, free=free, **settings)

    def discretise(a):
        own = {"k": TensorProfile(2 + torch.sin(a * torch.arange(9) / 9)[None])} if array else {}
        coefficients = problem.coefficients | own
        return Discretisation(replace(problem.with_constants({"a": a}), coefficients=coefficients))

    return discretise


def some_state(discrete):
    shape = (len(discrete.equation.state), 1, *discrete.grid.shape)
    return discrete.state_of(discrete.grid.tensor(np.random.default_rng(0).normal(size=shape)))


def stiff_part(discrete, state):
    splitting = Splitting(direct_system(discrete))
    splitting.follow(state, np.zeros(1), np.zeros(1, int))
    assert splitting.stable_step(state, 0.0) > 0
    linear = splitting()
    times = times_matrices if linear.coupled else torch.mul
    return linear.synthesise(times(linear.symbol, linear.analyse(state)))


def everything(discrete):
    state, rate = some_state(discrete), RightHandSide(direct_system(discrete))
    parts = [
        discrete.results(state[:, None])["u"],
        rate(state, rate.evaluator.drive_at(0.3)),
        stiff_part(discrete, state),
        discrete.linear_symbol()[0].real,
    ]
    return torch.cat([part.flatten() for part in parts])


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def assert_close(found, wanted, tolerance=1e-9):
    assert (found - wanted).abs().max() <= tolerance * wanted.abs().max()


@pytest.mark.parametrize("case", CASES)
def test_every_transform_agrees_with_differences(case):
    discretise, a, one = discretiser(**CASES[case]), number(0.7), number(1.0)

    def f(a):
        return everything(discretise(a))

    value, tangent = torch.func.jvp(f, (a,), (one,))
    # Without a derivative, L goes by way of its eigenvectors, which costs it some digits.
    assert_close(value, f(a), 1e-7)
    leaf = a.clone().requires_grad_()
    assert_close(tangent, (f(leaf + 1e-5) - f(leaf - 1e-5)) / 2e-5, 1e-6)
    with forward_ad.dual_level():
        assert_close(forward_ad.unpack_dual(f(forward_ad.make_dual(a, one))).tangent, tangent)

    weights = tangent.sign()
    assert_close(torch.autograd.grad(f(leaf) @ weights, leaf)[0], tangent @ weights)
    both = torch.stack([a, 2 * a])
    gradients, values = torch.func.vmap(torch.func.grad_and_value(lambda a: f(a) @ weights))(both)
    assert_close(gradients[0], tangent @ weights)
    assert_close(values, torch.stack([f(each * leaf) @ weights for each in (1, 2)]))


def test_a_frozen_diffusivity_follows_every_mapped_state():
    discrete = discretiser(equations={"u": "(1 + u^2)*u_xx"})(1.0)
    state = discrete.state_of(
        discrete.grid.tensor(np.cos(discrete.grid.axes[0].coordinates))[None, None]
    )
    changes = []

    def follow(scale):
        splitting = Splitting(direct_system(discrete))
        for other in (state, 1.01 * state, scale * state):
            changes.append(splitting.follow(other, np.zeros(1), np.zeros(1, int)))
        return stiff_part(discrete, scale * state)

    found = torch.func.vmap(follow)(number([1.0, 3.0]))
    assert changes == [True, False, True]
    assert_close(found[1], stiff_part(discrete, 3 * state))


@pytest.mark.parametrize("case", ["formula", "array"])
def test_no_use_of_a_discretisation_spoils_a_later_one(case):
    discretise, a = discretiser(**CASES[case]), number(0.7).requires_grad_()
    wanted = torch.autograd.grad(everything(discretise(a)).sum(), a)[0]
    discrete = discretise(a)
    with torch.no_grad():
        everything(discrete)
    assert_close(torch.autograd.grad(everything(discrete).sum(), a)[0], wanted)

    fixed = discretise(a.detach())
    torch.func.grad(lambda scale: scale * everything(fixed).sum())(number(1.0))
    assert everything(fixed).numpy() == pytest.approx(everything(discretise(0.7)).numpy())


def test_a_coefficient_that_is_not_finite_is_named_under_a_transform():
    discretise = discretiser(equations={"u": "k*u_xx"}, coefficients={"k": "sqrt(a - x)"})
    mapped = torch.func.vmap(torch.func.grad(lambda a: everything(discretise(a)).sum()))
    with pytest.raises(InputError, match=r"coefficients\.k is not finite at x = 3\.14"):
        mapped(number([4.0, 3.1]))


@pytest.mark.parametrize("group", ["constants", "coefficients"])
def test_each_of_many_samples_has_its_own_value(group):
    sim = Simulator(equations={"u": "nu*u_xx"}, axes={"x": axis()}, **{group: {"nu": 1}})
    nu, u = torch.linspace(0.1, 1, 17, dtype=torch.float64), sim.coords["x"].sin()
    given = {"nu": nu if group == "constants" else nu[:, None]}
    found = sim({"u": u}, [0, 1], **{group: given})["u"][:, 1]
    assert_close(found, torch.exp(-nu)[:, None] * u, 1e-5)
