"""Terms selected from noisy snapshots of solutions that are known in closed form, or public."""

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from scipy.special import ive

import pneusa
from pneusa.data import Custom
from pneusa.discovery.candidates import Library, candidates, spell
from pneusa.discovery.selection import select
from pneusa.discovery.terms import Terms
from pneusa.errors import InputError
from pneusa.inverse.subsets import best_subsets
from pneusa.problem.posing import pose
from pneusa.solvers.closure import parse_in_fields

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

TIMES, RING = np.linspace(0, 2, 41), np.linspace(0, 2 * np.pi, 96, endpoint=False)
BURGERS = {"u_xx": 0.2, "u*u_x": -1}


def burgers(t=TIMES, x=RING, height=1.0):
    """Cole and Hopf's solution of u_t = 0.2 u_xx − u u_x from height × sin x."""
    n = np.arange(1, 40)[:, None, None]
    modes = ive(n, height / 0.4) * np.exp(-0.2 * n**2 * t[:, None])
    heat = ive(0, height / 0.4) + 2 * (modes * np.cos(n * x)).sum(0)
    return 0.8 * (n * modes * np.sin(n * x)).sum(0) / heat


def noisy(values, share, seed=0):
    draw = np.random.default_rng(seed).standard_normal
    noise = draw(values.shape)
    if np.iscomplexobj(values):
        noise = (noise + 1j * draw(values.shape)) / np.sqrt(2)
    return values + share * np.sqrt(np.mean(np.abs(values) ** 2)) * noise


def seen(tmp_path, fields, t=TIMES, mesh=None, **settings):
    mesh = mesh or {"x": RING}
    np.savez(tmp_path / "seen.npz", t=t, **mesh, **fields)
    axes = {
        name: {"range": [x[0], 2 * x[-1] - x[-2]], "points": 32, "boundary": "periodic"}
        for name, x in mesh.items()
    }
    defaults = {
        "equations": dict.fromkeys(fields, 0),
        "axes": axes,
        "initial": {name: "1j" if np.iscomplexobj(u) else 0 for name, u in fields.items()},
        "t_end": float(t[-1]),
        "observations": {"path": str(tmp_path / "seen.npz")},
    }
    if len(mesh) > 1:
        defaults["observations"]["dims"] = ["t", *mesh]
    return Custom(**defaults | settings)


def selected(data, **options):
    return select(data.problem, data.observations, Library.read(options))


def weights(data, field="u", **options):
    return selected(data, **options).formulas[field][0].weights


def test_burgers_is_found_under_heavy_noise_with_its_runners_up(tmp_path):
    truth = burgers()
    result = selected(seen(tmp_path, {"u": noisy(truth, 0.2)}))
    best, *others = result.formulas["u"]
    assert best.weights == pytest.approx(BURGERS, rel=0.05)
    assert best.misfit == pytest.approx(1, abs=0.35)
    assert result.noise["u"] == pytest.approx(0.2 * np.sqrt(np.mean(truth**2)), rel=0.1)
    assert others and all(other.weights.keys() != BURGERS.keys() for other in others)


def test_units_change_nothing(tmp_path):
    u = noisy(burgers(), 0.1)
    plain = weights(seen(tmp_path, {"u": u}))
    scaled = weights(seen(tmp_path, {"u": 1e-5 * u}, 1e-3 * TIMES, {"x": 1e4 * RING}))
    expected = {"u_xx": 1e11 * plain["u_xx"], "u*u_x": 1e12 * plain["u*u_x"]}
    assert scaled == pytest.approx(expected, rel=1e-5)


def test_uneven_late_times_gaps_and_several_samples(tmp_path):
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0.3, 2, 25))
    u = noisy(np.stack([burgers(t), burgers(t, height=0.5)]), 0.05)
    u[rng.random(u.shape) < 0.1] = np.nan
    family = {"initial": {"u": "a*sin(x)"}, "constants": {"a": [1, 0.5]}, "train_states": 2}
    assert weights(seen(tmp_path, {"u": u}, t, **family)) == pytest.approx(BURGERS, rel=0.03)


def test_known_terms_are_subtracted_and_their_constants_fitted(tmp_path):
    settings = {"equations": {"u": "a^2*u_xx"}, "constants": {"a": 0.7}, "learn": ["a"]}
    best = selected(seen(tmp_path, {"u": noisy(burgers(), 0.02)}, **settings)).formulas["u"][0]
    assert best.weights == pytest.approx({"u*u_x": -1}, rel=0.01)
    value, error = best.constants["a"]
    assert abs(value - 0.2**0.5) < 4 * error < 0.01


def test_walls_with_values_a_coefficient_and_a_source(tmp_path):
    x, t = np.linspace(0, 1, 60), TIMES[:, None]
    exact = "1 + x + sin(pi*x)*cos(3*t)"
    source = f"-3*sin(pi*x)*sin(3*t) - k*diff({exact}, x, 2) + 2*({exact})^2"
    data = seen(
        tmp_path,
        {"u": noisy(1 + x + np.sin(np.pi * x) * np.cos(3 * t), 0.002)},
        mesh={"x": x},
        equations={"u": f"k*u_xx + {source}"},
        coefficients={"k": "0.1 + 0.1*x^2"},
        axes={"x": {"range": [0, 1], "points": 31, "boundary": "dirichlet", "values": [1, 2]}},
        initial={"u": "1 + x + sin(pi*x)"},
    )
    assert weights(data) == pytest.approx({"u**2": -2}, rel=0.01)


def test_schrodinger_from_a_breather(tmp_path):
    t, x = np.linspace(0, 0.8, 50), np.linspace(-4, 4, 128, endpoint=False)
    turn = np.exp(4j * t[:, None])
    above = 4 * np.exp(0.5j * t[:, None]) * (np.cosh(3 * x) + 3 * turn * np.cosh(x))
    u = above / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * turn.real)
    found = weights(seen(tmp_path, {"u": noisy(u, 0.1)}, t, {"x": x}), order=2)
    assert found == pytest.approx({"1j*u_xx": 0.5, "1j*abs(u)**2*u": 1}, rel=0.02)


def test_sine_gordon_from_u_alone(tmp_path):
    t, x = np.linspace(0, 8, 50), np.linspace(-8, 8, 80, endpoint=False)
    u = 4 * np.arctan(4 / 3 * np.sin(0.6 * t[:, None]) / np.cosh(0.8 * x))
    second_order = {"equations": {"u_tt": 0}, "initial": {"u": 0, "u_t": 0}}
    data = seen(tmp_path, {"u": noisy(u, 0.05)}, t, {"x": x}, **second_order)
    result = selected(data, functions=["sin(u)"])
    assert list(result.formulas) == ["u_t"]
    assert result.formulas["u_t"][0].weights == pytest.approx({"u_xx": 1, "sin(u)": -1}, rel=0.02)


def test_two_fields_in_two_dimensions(tmp_path):
    terms = {"laplace(v)": 0.1, "v_xy": 0.1, "u*v**2": 1}
    equations = {"u": "0.05*laplace(u) - v*u_y - u*v^2", "v": spell(terms)}
    axes = {name: {"range": [0, "2*pi"], "points": 32, "boundary": "periodic"} for name in "xy"}
    t, ring = np.linspace(0, 1, 16), RING[::3]
    x, y = np.ix_(ring, ring)
    start = {"u": np.sin(x + 2 * y) * np.cos(y) + 0.5, "v": np.cos(2 * x - y) * np.sin(x + 1) / 2}
    with torch.no_grad():
        solved = pneusa.Simulator(equations=equations, axes=axes, tolerance=1e-4)(start, t)
    fields = {name: noisy(solved[name].numpy(), 0.02, seed) for seed, name in enumerate(solved)}
    found = selected(seen(tmp_path, fields, t, {"x": ring, "y": ring}), order=2).formulas
    expected = {"laplace(u)": 0.05, "v*u_y": -1, "u*v**2": -1}
    assert found["u"][0].weights == pytest.approx(expected, rel=0.05)
    assert found["v"][0].weights == pytest.approx(terms, rel=0.1)


def test_one_soliton_is_said_to_fit_two_equations(tmp_path):
    t, x = np.linspace(0, 8, 40), np.linspace(-10, 10, 100, endpoint=False)
    u = 0.5 / np.cosh((x + 4 - t[:, None]) / 2) ** 2
    result = selected(seen(tmp_path, {"u": noisy(u, 0.02)}, t, {"x": x}))
    best, *others = result.formulas["u"]
    assert best.weights == pytest.approx({"u_x": -1}, rel=0.01)
    assert {"u_xxx", "u*u_x"} in [other.weights.keys() for other in others if other.rivals(best)]
    assert "can't tell" in result.warnings[0]


@pytest.mark.parametrize(
    ("u", "given"),
    [
        (np.random.default_rng(0).standard_normal((41, 96)), 0),
        (noisy(burgers(), 0.1), "0.2*u_xx - u*u_x"),
    ],
    ids=["pure noise", "complete equation"],
)
def test_nothing_is_found_where_nothing_lacks(tmp_path, u, given):
    result = selected(seen(tmp_path, {"u": u}, equations={"u": given}))
    assert result.formulas["u"][0].text == "0"
    assert "Nothing was found" in result.warnings[0]


def test_a_term_beyond_the_library_is_noticed(tmp_path):
    result = selected(seen(tmp_path, {"u": noisy(burgers(), 0.01)}), degree=1)
    assert any("not among the candidates" in note for note in result.warnings)


@pytest.mark.parametrize(
    ("file", "field", "time", "noise", "truth"),
    [
        ("pysindy/burgers.mat", "usol", "t", 0.5, {"u_xx": 0.1, "u*u_x": -1}),
        ("pysindy/kdv.mat", "usol", "t", 1.0, {"u_xxx": -1, "u*u_x": -6}),
        (
            "pysindy/kuramoto_sivishinky.mat",
            "uu",
            "tt",
            1.0,
            {"u_xx": -1, "u_xxxx": -1, "u*u_x": -1},
        ),
        ("AC.mat", "uu", "tt", 0.0, {"u_xx": 1e-4, "u": 5, "u**3": -5}),
        ("burgers_shock.mat", "usol", "t", 0.01, {"u_xx": 0.01 / np.pi, "u*u_x": -1}),
    ],
)
def test_public_files(shared_data, tmp_path, file, field, time, noise, truth):
    arrays = loadmat(shared_data / file)
    fields, mesh = {"u": noisy(arrays[field].real.T, noise)}, {"x": arrays["x"].ravel()}
    data = seen(tmp_path, fields, arrays[time].ravel(), mesh)
    assert weights(data) == pytest.approx(truth, rel=0.04)


def test_every_candidate_parses_to_the_term_that_is_tested():
    axes = {name: {"range": [0, 1], "points": 8, "boundary": "periodic"} for name in ("x", "depth")}
    problem = pose(equations={"h": 0, "psi": "1j*psi"}, axes=axes)
    terms = Terms.of(problem, [0, 1, 2])
    options = candidates(terms, Library(2, 2, ("h - h^3",)), "psi")
    assert {"1j*abs(psi)**2", "h*diff(h, depth)", "laplace(h*psi)"} <= {c.text for c in options}
    for option in options[::3]:
        parsed = terms.term(parse_in_fields(problem, spell({option.text: -2}), ""), "")
        expected = {key: -2 * weight for key, weight in terms.expanded(option.term).items()}
        assert terms.expanded(parsed) == pytest.approx(expected), option.text


def test_the_beam_finds_a_pair_that_helps_only_together():
    columns = np.random.default_rng(0).standard_normal((60, 30))
    columns[:, 7] = columns[:, 3] + 0.01 * columns[:, 7]
    columns[:, 0] = columns[:, 3] - columns[:, 7]
    found = best_subsets(columns, (), range(1, 30), 4)
    assert found[3, 7] == pytest.approx(0, abs=1e-12)
    assert found[()] == pytest.approx(np.sum(columns[:, 0] ** 2))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("yes", "must be true, or a mapping"),
        ({"orders": 2}, "Did you mean 'order'"),
        ({"order": 9}, "order can be at most 6"),
        ({"degree": 0}, "degree must be a whole number of at least 1"),
        ({"functions": "sin(u)"}, "must be a list"),
        ({"functions": ["sin(w)"]}, "model.discover.functions"),
        ({"functions": ["mean(u)"]}, "takes local terms"),
    ],
)
def test_bad_options_are_named(tmp_path, spec, message):
    data = seen(tmp_path, {"u": burgers()})
    with pytest.raises(InputError, match=message):
        select(data.problem, data.observations, Library.read(spec))


def test_observations_that_cannot_serve_are_refused_with_the_cause(tmp_path):
    data = seen(tmp_path, {"u": burgers()})
    with pytest.raises(InputError, match=r"fill 10%.*model\.closure"):
        select(data.problem, data.observations.thinned(384), Library())
    with pytest.raises(InputError, match="at least 6 times"):
        select(data.problem, data.observations.until(0.2), Library())
    pair = {"equations": {"u": 0, "v": "u"}, "initial": {"u": 0, "v": 0}}
    with pytest.raises(InputError, match="none of v"):
        selected(seen(tmp_path, {"u": burgers()}, **pair))
