"""Expressions mean what they do on paper, and anything else is refused with its place."""

import time

import numpy as np
import pytest
import scipy.special
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pneusa.errors import InputError, PneusaError
from pneusa.problem.settings import number
from tests.solving import axis, error, initial_rate, mesh, pose, solve

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1 + 2*3^2", 19),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("1e-3 + .5 + 2.", 2.501),
        ("2·π − 3²", 2 * np.pi - 9),
        ("1j^2", -1),
        ("abs(3 + 4j)", 5),
        ("2^100", 2.0**100),
        ("sigmoid(1)", scipy.special.expit(1)),
        ("exp(0.5)", np.exp(0.5)),
        ("1 +\r\n\t2", 3),
        (np.float32(0.5), 0.5),
    ],
)
def test_arithmetic(text, value):
    assert number(text, "data.test") == pytest.approx(value, rel=1e-14)


FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "arcsin", "arccos", "arctan")},
    **{name: getattr(scipy.special, name) for name in ("erf", "erfc")},
    "ln": np.log,
    "sign": np.sign,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
    "sech": lambda z: 1 / np.cosh(z),
    "cot": lambda z: 1 / np.tan(z),
    "sigmoid": scipy.special.expit,
    "heaviside": lambda z: np.heaviside(z, 0.5),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_of_a_field(name):
    discrete = pose(f"{name}(u)", "0.5 + 0.3*sin(x)")
    assert (
        error(initial_rate(discrete)[0], FUNCTIONS[name](0.5 + 0.3 * np.sin(mesh(discrete)[1][0])))
        < 1e-13
    )


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("u^3", lambda u: u**3),
        ("1/u", lambda u: 1 / u),
        ("abs(u)*conj(u)", lambda u: abs(u) * u.conj()),
        ("real(u) - 2j*imag(u)", lambda u: u.real - 2j * u.imag),
        ("exp(1j*u + 0.5)", lambda u: np.exp(1j * u + 0.5)),
        ("sqrt(u) + log(u)", lambda u: np.sqrt(u) + np.log(u)),
        ("sin(u)*tanh(u)", lambda u: np.sin(u) * np.tanh(u)),
        ("2^u + u^1.5 + u^(1j*u)", lambda u: 2**u + u**1.5 + u ** (1j * u)),
    ],
)
def test_functions_of_a_complex_field(text, function):
    discrete = pose(text, "0.2 + exp(1j*x + 0.1j)")
    real, imaginary = initial_rate(discrete)
    u = 0.2 + np.exp(1j * mesh(discrete)[1][0] + 0.1j)
    assert error(real + 1j * imaginary, function(u)) < 1e-13


@pytest.mark.parametrize("name", ["E", "I", "S", "N", "gamma", "lambda", "pi", "sin", "ψ", "n_e"])
def test_any_name_can_be_a_field_or_a_constant(name):
    discrete = pose(
        {name: f"{name}_xx - {name}"}, {name: "cos(x)"}, axis(points=8, span=[0, 2 * np.pi])
    )
    t, x = mesh(discrete)
    assert error(solve(discrete, step=0.05)[name], np.exp(-2 * t) * np.cos(x)) < 1e-10
    discrete = pose(f"{name}*u", 1, axis(points=8, span=[0, 1]), constants={name: 3})
    assert initial_rate(discrete) == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "culprit", "hint"),
    [
        ("nu*u_xx - gama*u", "gama", "Did you mean 'gamma'"),
        ("u_xx + snh(u)", "snh", "Did you mean 'sinh'"),
        ("u_xy", "u_xy", "no derivative"),
        ("u_tt", "u_tt", "field of its own"),
        ("nu_x*u_xx", "nu_x", "unknown name"),
        ("2u", "u", "To multiply"),
        ("u(1 - u)", "u", "To multiply"),
        ("i*u_xx", "i", "1j"),
        ("e^u", "e", "exp"),
        ("0,5*u", ",", "Decimals"),
        ("u = u_xx", "=", "right-hand side"),
        ("u + * 2", "*", "expected"),
        ("sin + u", "sin", "is a function"),
        ("max(u)", "max", "2 argument"),
        ("max(u, 1j)", "max", "real values"),
        ("sigmoid(1j*u)", "sigmoid", "real values"),
        ("diff(u, t)", "diff", "u_tt"),
        ("u/(nu - 1)", "/", "finite"),
        ("u + " * 50 + "oops" + " + u" * 50, "oops", "unknown name"),
    ],
)
def test_a_typo_is_pointed_at(text, culprit, hint):
    with pytest.raises(InputError, match=f"data.equations.u: .*{hint}") as caught:
        pose(text, 0, constants={"nu": 1, "gamma": 2})
    _, excerpt, pointer = str(caught.value).splitlines()
    assert excerpt[pointer.index("^") : len(pointer)] == culprit


HOSTILE = [
    "__import__('os')",
    "().__class__",
    "u.real",
    "u[0]",
    "lambda: 1",
    "u if u else 1",
    "9**9**9",
    "2^2^2^2^2^2",
    "u^65",
    "(u^64)^64",
    "exp(1e9*log(2*u))",
    "exp(exp(exp(exp(9))))",
    "1e999",
    "0/0",
    "log(0)",
    "(" * 100 + "u" + ")" * 100,
    "-" * 3000 + "u",
    "u+" * 3000 + "u",
    "u_" + "x" * 3000,
    "diff(u, x, 1000000000)",
    "*".join(f"(u + {n}j)" for n in range(1, 40)),
    "asin(u + 1j)",
    "",
    None,
    True,
    [1, 2],
    float("nan"),
    10**400,
]


@pytest.mark.parametrize("text", HOSTILE, ids=lambda text: str(text)[:24])
def test_what_is_no_expression_is_refused_at_once(text):
    started = time.process_time()
    with pytest.raises(InputError, match=r"data\.equations\.u"):
        pose(text, 0)
    assert time.process_time() - started < 3


@pytest.mark.parametrize("text", ["(((((1/3)^64)^64)^64)^64)^64", "2^(u + 1e9)", "(x + t)^64*u^2"])
def test_large_exact_numbers_and_expansions_are_not_computed(text):
    started = time.process_time()
    assert len(pose(text, 0).equation.remainder) == 1
    assert time.process_time() - started < 3


def test_nothing_is_executed(tmp_path):
    marker = tmp_path / "marker"
    text = f"open('{marker}', 'w')"
    for settings_ in ({"constants": {"a": text}}, {"coefficients": {"a": text}}):
        with pytest.raises(InputError, match="unknown function"):
            pose("u", 0, **settings_)
    assert not marker.exists()


_UNARY = ["abs", "sqrt", "exp", "log", "tanh", "sign", "conj", "laplace", "inverse_laplace", "-"]
_BINARY = ["({})+({})", "({})*({})", "({})/({})", "({})^({})", "max({},{})", "diff(({})*({}),x)"]
expressions = st.recursive(
    st.sampled_from(["u", "u_x", "u_xx", "c", "x", "t", "0", "2", "0.5", "1j"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(_UNARY), inner)
        | st.builds(str.format, st.sampled_from(_BINARY), inner, inner)
    ),
    max_leaves=4,
)


@settings(max_examples=40)
@given(
    expressions | st.text("ux_t+-*/^(),.1ej ", max_size=8),
    st.sampled_from(["periodic", "dirichlet", "neumann"]),
)
@example("sqrt(u - 1)", "periodic")
def test_any_text_runs_or_gets_a_message(text, boundary):
    try:
        discrete = pose(text, "2 + sin(x)", axis(boundary, 6), coefficients={"c": "1 + x"})
        solve(discrete, integrator="etdrk4", substeps=1)
    except PneusaError as refusal:
        assert len(str(refusal)) > 20
