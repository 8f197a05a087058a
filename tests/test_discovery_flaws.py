"""Discovery from snapshots with outliers or smooth noise, and the terms that it must not offer."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq
from scipy.special import erf

import pneusa
from pneusa.discovery.candidates import Library
from pneusa.discovery.outliers import screen
from pneusa.discovery.selection import Formula, select
from pneusa.errors import InputError
from pneusa.inverse.outliers import listed
from pneusa.models import Direct
from pneusa.problem.problem import nearest
from tests.test_discovery import BURGERS, RING, TIMES, burgers, noisy, seen, selected
from tests.test_discovery_runs import AXES, solved

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

T = TIMES[:, None]
HEAT = sum(np.exp(-0.1 * k**2 * T) * np.sin(k * RING + k) / k for k in (1, 2, 3, 4))
CLAMPED = ["u = 0", "u_x = 0"]


def blurred(shape, size, widths, seed=0):
    """Gaussian noise of this standard deviation, smooth over `widths` points."""
    noise = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), widths, mode="wrap")
    return size * noise / noise.std()


def outliers(tmp_path, u, t=TIMES):
    """The indices of those that are found."""
    data = seen(tmp_path, {"u": u}, t)
    found = data.all_observations.without(screen(data.all_observations, data.problem))
    rows, columns = nearest(t, found.times), nearest(RING, found.coordinates[0])
    return set(zip(rows.tolist(), columns.tolist(), strict=True))


@pytest.mark.parametrize(("value", "row"), [(3, 20), (5, 38), (-999, 0)])
def test_a_bad_value_is_listed_and_changes_nothing(tmp_path, value, row):
    u = noisy(burgers(), 0.01)
    u[row, 32] = value
    first = {"path": str(tmp_path / "seen.npz"), "index": {"t": 0}}
    result = solved(seen(tmp_path, {"u": u}, axes=AXES, initial={"u": first}, outputs=41))
    metrics = result.metrics
    assert metrics["formula"]["weights"]["u"] == pytest.approx(BURGERS, rel=0.005)
    assert metrics["formula"]["outliers"] == 1 and metrics["guard"]["kept"]
    assert any(f"u = {value} at t = {row / 20:g}, x = 2.0944." in w for w in metrics["warnings"])
    assert metrics["fit"]["error"]["direct"] == pytest.approx(0.01, rel=0.1)
    assert np.abs(result.solution.u.values - burgers()[:, ::2]).max() < 0.015


@pytest.mark.parametrize(
    ("places", "value"),
    [
        (np.s_[10, 47], 0.0),
        (np.s_[::40, ::95], 0.6),
        (np.s_[5:8, 70], 1.5),
        (np.s_[20, 20:24], 1e30),
        (np.s_[:, 20], 0.0),
        (np.s_[30:34, 10:15], -999),
        (np.s_[-1], 9999),
    ],
    ids=["on the front", "corners", "burst", "streak", "dead sensor", "patch", "last frame"],
)
def test_outliers_of_any_shape_are_found_and_no_others(tmp_path, places, value):
    u, is_bad = noisy(burgers(), 0.005), np.zeros(HEAT.shape, bool)
    u[places], is_bad[places] = value, True
    assert outliers(tmp_path, u) == set(map(tuple, np.argwhere(is_bad).tolist()))


def test_many_outliers_are_found_among_gaps_and_uneven_times(tmp_path):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0.1, 2, 41))
    u, draws = noisy(burgers(t), 0.01), rng.random(HEAT.shape)
    u[draws > 0.9], is_bad = np.nan, draws < 0.01
    u[is_bad] += rng.choice([-2, -1, 1, 3], is_bad.sum())
    assert outliers(tmp_path, u, t) == set(map(tuple, np.argwhere(is_bad).tolist()))


def test_outliers_are_listed_as_given_by_sample_and_between_walls_with_values(tmp_path):
    u = noisy(np.stack([burgers(), burgers(height=0.5)]) + 2, 0.002)
    u[1, 10, 48] = 7
    data = seen(
        tmp_path,
        {"u": u},
        axes={"x": {"range": [0, "2*pi"], "points": 31, "boundary": "dirichlet", "values": [2, 2]}},
        initial={"u": "2 + a*sin(x)"},
        constants={"a": [1, 0.5]},
        train_states=2,
    )
    screened = screen(data.all_observations, data.problem)
    assert len(screened) == u.size - 1
    [warning] = listed(data.all_observations.without(screened), data.problem)
    assert warning.endswith("u = 7 at t = 0.5, x = 3.14159 in sample 1.")


@pytest.mark.parametrize(
    "u",
    [
        1.0 * (RING < 1 + 2.3 * T) + noisy(HEAT, 0.01) / 10,
        np.exp(-np.abs(RING - RING[40]) * (1 + T)),
        erf((RING - 3) / np.sqrt(0.4 * T + 1e-12)),
        np.exp(-4 * (RING - 2 - T) ** 2) * noisy(np.ones(HEAT.shape), 0.1),
        np.random.default_rng(0).poisson(0.05 + 50 * np.exp(-4 * (RING - 2 - T) ** 2)) / 50,
    ],
    ids=["moving jump", "kink", "step at the start", "relative noise", "counts"],
)
def test_sharp_features_and_uneven_noise_are_no_outliers(tmp_path, u):
    assert not outliers(tmp_path, u)


@pytest.mark.parametrize("widths", [(0, 1.3), (0, 4), (2, 0)], ids=["x", "wide in x", "t"])
def test_smooth_noise_is_measured_and_the_errors_allow_for_it(tmp_path, widths):
    scores = []
    for seed in range(5):
        result = selected(
            seen(tmp_path, {"u": burgers() + blurred(HEAT.shape, 0.02, widths, seed)})
        )
        best = result.chosen["u"]
        assert result.noise["u"] == pytest.approx(0.02, rel=0.2)
        assert best.weights.keys() == BURGERS.keys() and best.is_explained
        scores += [(best.weights[term] - w) / best.errors[term] for term, w in BURGERS.items()]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_images_with_smooth_and_white_noise(tmp_path):
    t, ring = np.linspace(0, 2, 21), RING[::3]
    times, x, y = np.ix_(t, ring, ring)
    waves = ((1, 0), (0, 2), (2, 1), (1, -3))
    u = sum(np.exp(-0.1 * (k**2 + n**2) * times) * np.sin(k * x + n * y + k) for k, n in waves)
    u += blurred(u.shape, 0.08, (0, 1.5, 1.5)) + blurred(u.shape, 0.06, 0, seed=1)
    result = selected(seen(tmp_path, {"u": u}, t, {"x": ring, "y": ring}), order=2)
    assert result.noise["u"] == pytest.approx(0.1, rel=0.1)
    assert result.chosen["u"].weights == pytest.approx({"laplace(u)": 0.1}, rel=0.05)


def test_a_whole_run_under_smooth_noise_is_within_its_errors(tmp_path):
    u = burgers() + blurred(HEAT.shape, 0.03, (0, 3))
    metrics = solved(seen(tmp_path, {"u": u}, axes=AXES)).metrics
    weights, errors = (metrics["formula"][key]["u"] for key in ("weights", "standard_errors"))
    assert weights.keys() == BURGERS.keys() and metrics["guard"]["kept"]
    assert all(abs(weights[t] - w) < 3 * errors[t] < 0.1 * abs(w) for t, w in BURGERS.items())


def test_no_term_is_offered_that_its_error_covers(tmp_path):
    """Noise that is smooth along every dimension can't be measured, and suggests false terms."""
    for seed in range(3):
        u = burgers() + blurred(HEAT.shape, 0.06, (1.5, 1.5), seed)
        best = selected(seen(tmp_path, {"u": u})).chosen["u"]
        assert best.weights.keys() <= BURGERS.keys() and not best.is_explained
        assert all(abs(weight) > 2 * best.errors[term] for term, weight in best.weights.items())


def test_backward_diffusion_is_named_and_not_offered(tmp_path):
    result = selected(seen(tmp_path, {"u": noisy(HEAT[::-1], 0.01)}))
    assert result.ill_posed["u"].weights == pytest.approx({"u_xx": -0.1}, rel=0.01)
    assert "ill-posed" in result.warnings[0]
    for formula in result.formulas["u"]:
        assert formula.weights.get("u_xx", 0) >= 0 or formula.weights.get("u_xxxx", 0) < 0


def test_a_learned_constant_may_not_make_the_answer_ill_posed(tmp_path):
    given = {"equations": {"u": "nu*u_xx"}, "constants": {"nu": 0.1}, "learn": ["nu"]}
    guard = solved(seen(tmp_path, {"u": noisy(HEAT[::-1], 0.01)}, **given)).metrics["guard"]
    assert not guard["kept"] and "ill-posed" in guard["reason"]


def test_only_the_field_at_fault_loses_its_terms(tmp_path):
    fields = {"u": noisy(burgers(), 0.01), "v": noisy(HEAT[::-1], 0.01, seed=1)}
    result = selected(seen(tmp_path, fields), order=2, degree=2)
    assert list(result.ill_posed) == ["v"] and "v_xx" not in result.chosen["v"].weights
    assert result.chosen["u"].weights == pytest.approx(BURGERS, rel=0.01)


@pytest.mark.parametrize(
    ("given", "well", "ill"),
    [
        (
            {"u": "0.1*u_xx"},
            [{"u_xx": -0.09}, {"u_xx": -1, "u_xxxx": -1e-3}, {"u": 1e3, "u_xxx": 1}],
            [{"u_xx": -0.11}, {"u_xxxx": 1e-7}, {"u_xx": -0.11, "u_xxx": 1}],
        ),
        ({"u": 0}, [{"diff(u**2, x, 2)": 1}], [{"u_xx": 1, "diff(u**2, x, 2)": -1}]),
        ({"u_tt": "u_xx"}, [{"u_xxxx": -1}, {"u_x": 1}], [{"u_xxxx": 1}, {"u_xxx": 1}]),
        ({"diff(u - u_xx, t)": 0}, [{"u_xx": -1}], [{"u_xxxx": 1}]),
        ({"u": 0, "v": "v_xx - 2*u_xx"}, [{"u_xx": -0.5, "v_xx": 1}], [{"u_xx": 1, "v_xx": -1}]),
    ],
    ids=["diffusion", "porous medium", "wave", "implicit", "cross-diffusion"],
)
def test_petrovskii_condition_on_textbook_equations(tmp_path, given, well, ill):
    bump = np.maximum(1 - (RING - 3) ** 2 / (1 + T), 0)
    fields = {name: noisy(bump, 0.05) for name in ("u", "v")[: len(given)]}
    initial = dict.fromkeys([*fields, *["u_t"] * ("u_tt" in given)], 0)
    data = seen(tmp_path, fields, equations=given, initial=initial)
    result = select(data.problem, data.observations, Library(degree=2))
    name = next(iter(result.formulas))
    verdicts = [result.is_well_posed({name: Formula(weights)}) for weights in (*well, *ill)]
    assert verdicts == [True] * len(well) + [False] * len(ill)


def beam(tmp_path, amplitudes, low=CLAMPED, high=CLAMPED):
    """Euler–Bernoulli modes of u_tt = −0.1 u_xxxx, clamped at 0 and clamped or free at 1."""
    t, x, u = np.linspace(0, 2, 101), np.linspace(0, 1, 64), 0
    sign = -1 if "u_xx = 0" in high else 1
    for n, amplitude in enumerate(amplitudes, 1):
        near = (n + sign / 2) * np.pi
        k = brentq(lambda k: np.cos(k) - sign / np.cosh(k), near - 0.5, near + 0.5)
        ratio = (np.cosh(k) - sign * np.cos(k)) / (np.sinh(k) - sign * np.sin(k))
        mode = np.cosh(k * x) - np.cos(k * x) - ratio * (np.sinh(k * x) - np.sin(k * x))
        u = u + amplitude * np.cos(0.1**0.5 * k**2 * t[:, None]) * mode
    return seen(
        tmp_path,
        {"u": noisy(u, 0.02)},
        t,
        {"x": x},
        equations={"u_tt": 0},
        initial={"u": 0, "u_t": 0},
        axes={"x": {"range": [0, 1], "points": 20, "boundary": "walls"}},
        boundaries={"u": {"x": {"low": low, "high": high}}},
    )


@pytest.mark.parametrize(
    ("amplitudes", "high"),
    [([1, 0.4, 0.2], CLAMPED), ([1], CLAMPED), ([1, 0.4], ["u_xx = 0", "u_xxx = 0"])],
    ids=["clamped", "one mode, which fits -50*u too", "cantilever"],
)
def test_a_beam_is_found_between_its_walls(tmp_path, amplitudes, high):
    result = solved(beam(tmp_path, amplitudes, high=high), out=tmp_path / "run")
    metrics = result.metrics
    assert metrics["formula"]["weights"]["u_t"] == pytest.approx({"u_xxxx": -0.1}, rel=0.005)
    assert metrics["guard"]["kept"] and metrics["fit"]["error"]["direct"] < 0.025
    u, stored = result.solution.u, pneusa.Simulator.from_config(tmp_path / "run")
    with torch.no_grad():
        again = stored({"u": u.values[0], "u_t": 0 * u.values[0]}, u.t.values)["u"]
    assert again.numpy() == pytest.approx(u.values, abs=0.01)


def test_conditions_that_do_not_suit_the_terms_are_named(tmp_path):
    metrics = solved(beam(tmp_path, [1, 0.4], "u = 0", "u = 0")).metrics
    assert metrics["formula"]["weights"]["u_t"] == pytest.approx({"u_xxxx": -0.1}, rel=0.005)
    assert not metrics["guard"]["kept"] and "u needs 2 condition(s)" in metrics["guard"]["reason"]
    with pytest.raises(InputError, match="Remove 2"):
        pneusa.solve(beam(tmp_path, [1]), Direct(), enable_progress_bar=False)
