"""Coefficients and initial states, from expressions and from files."""

import numpy as np
import pytest

from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.profiles import Bindings, read_coefficients
from pneusa.problem.settings import Scope
from pneusa.spaces.bases import BASES, Cosine, Fourier, Sine
from pneusa.spaces.grid import Grid
from tests.solving import axis, error, initial_rate, mesh, pose, simulator

pytestmark = pytest.mark.filterwarnings("ignore:The equation does not keep the parity")

BOUNDARIES = ["periodic", "dirichlet", "neumann"]


def profile(spec, axes, **earlier):
    found = read_coefficients({**earlier, "c": spec}, axes, Scope(), "data.coefficients")[0]["c"]
    return lambda axes, orders=None: found(Bindings(Grid(axes)), orders).numpy()


def test_an_expressions_derivatives_are_exact_on_any_grid():
    axes = [Sine("x", 0, 1, 4), Fourier("y", 0, 2, 5)]
    x, y = np.ix_(*(a.coordinates for a in axes))
    c = profile("a*y^2 + 1j*a_x", axes, a="exp(3*x)")
    np.testing.assert_allclose(c(axes), np.exp(3 * x) * (y**2 + 3j))
    np.testing.assert_allclose(c(axes, (2, 1)), 18 * np.exp(3 * x) * y)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_projection_keeps_a_smooth_coefficient_and_its_derivatives(boundary):
    axes = [Fourier("x", 0, 1, 4), BASES[boundary]("y", 0, 2 * np.pi, 48)]
    c, y = profile({"expression": "2 + cos(y)", "project": -1}, axes), axes[1].coordinates
    np.testing.assert_allclose(c(axes)[0], 2 + np.cos(y), atol=1e-11)
    np.testing.assert_allclose(c(axes, (0, 1))[0], -np.sin(y), atol=1e-10)
    assert not c(axes, (1, 0)).any()


@pytest.mark.parametrize("power", [1, -1])
def test_projection_places_a_jump_between_grid_points(power):
    axes = [Cosine("x", 0, 1, 17)]
    values = profile({"expression": "1 + heaviside(x - 0.52)", "project": power}, axes)(axes)
    mean = (values[:-1] ** power + values[1:] ** power).mean() / 2
    assert mean == pytest.approx(0.52 + 0.48 * 2.0**power, abs=3e-4)


def test_a_coefficient_from_a_file_is_differentiated(tmp_path):
    np.save(tmp_path / "c.npy", 2 + np.cos(np.arange(128) * np.pi / 64))
    discrete = pose("c_x*u + c", 1, axis(points=128), coefficients={"c": tmp_path / "c.npy"})
    x = mesh(discrete)[1]
    assert error(initial_rate(discrete), 2 + np.cos(x) - np.sin(x)) < 1e-3


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("1/x", "not finite at x = 0"),
        ("sqrt(x - 1)", "not finite"),
        ("sin(t)", "and a reference may depend on time"),
        ("u", "unknown name 'u'"),
        ("data/speed.npy", "to read a file"),
        ("1.e3*speed", "unknown name 'speed'"),
        ([1, 2], "expression or a number"),
        ({"expression": 1, "projct": 1}, "Did you mean 'project'"),
        ({"expression": "x", "project": 0}, "can't be 0"),
        ({"expression": "x", "project": True}, "project"),
        ({"expression": "1j*x", "project": 1}, "real coefficient"),
        ({"expression": "1 + 1000*heaviside(x - 1)", "project": -1}, "through zero"),
    ],
)
def test_an_unusable_coefficient_is_refused(spec, message):
    with pytest.raises(InputError, match=message):
        pose("c*u", 0, coefficients={"c": spec})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones(7), r"(?s)7.*32"),
        (np.where(np.arange(32) == 5, np.nan, 1), "NaN"),
    ],
)
def test_an_unusable_file_is_refused_with_what_was_found(tmp_path, values, message):
    np.save(tmp_path / "u.npy", values)
    with pytest.raises(InputError, match=message):
        pose("u", {"u": {"path": tmp_path / "u.npy"}})


def test_a_missing_array_is_refused_with_those_that_are_there(tmp_path):
    np.savez(tmp_path / "u.npz", first=np.ones(32), second=np.ones(32))
    with pytest.raises(InputError, match=r"(?s)first.*second"):
        pose("u", {"u": {"path": tmp_path / "u.npz", "array": "third"}})


def family(**settings):
    settings = {
        "initial": {"u": "a*sin(x)", "v": 1},
        "initial_parameters": {"a": [1, 2]},
    } | settings
    return Custom(
        equations={"u": "u_xx", "v": "u"}, axes={"x": axis(points=8)}, t_end=1, **settings
    )


def test_drawn_states_depend_on_the_seed_and_not_on_the_count():
    few, many = family(train_states=2, test_states=1), family(train_states=5)
    values = many.problem.initial_values()
    np.testing.assert_array_equal(few.problem.initial_values(), values[:2])
    np.testing.assert_array_equal(few.test_problem.initial_values(), values[2:3])
    heights = values[:, 0].max(axis=1)
    assert len(set(heights)) == 5
    assert ((heights > 1) & (heights < 2)).all()
    assert family(family_seed=1).problem.initial_values()[0, 0].max() not in heights


def test_a_stack_in_a_file_is_solved_state_by_state(tmp_path):
    stack = np.outer([1, 2, 3], np.sin(np.arange(8) * np.pi / 4))
    np.save(tmp_path / "u.npy", stack)
    data = family(
        initial={"u": {"path": tmp_path / "u.npy"}, "v": 1}, initial_parameters=None, test_states=2
    )
    discrete = Discretisation(data.test_problem)
    states, _ = simulator(discrete, step=1).solve(discrete, discrete.initial_state())
    assert (
        error(discrete.fields(states)["v"][:, -1].numpy(), 1 + (1 - np.exp(-1)) * stack[1:]) < 1e-12
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"initial": {"u": 0}}, "lacks the key 'v'"),
        ({"initial": {"u": 0, "v": 0, "w": 0}}, "unknown key 'w'"),
        ({"initial": {"u": 0, "v": "u"}}, "unknown name 'u'"),
        ({"initial_parameters": {"a": 1}}, "two numbers"),
        ({"initial_parameters": {"a": [1, 2], "x": [0, 1]}}, "already"),
        ({"initial_parameters": {1: [1, 2]}}, "no name"),
        ({"initial_parameters": None, "constants": {"a": 1}, "train_states": 2}, "there are 1"),
    ],
)
def test_unusable_initial_states_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        family(**settings)
