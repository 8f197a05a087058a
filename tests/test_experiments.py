"""Fits of functions, of observables and of several experiments, and what they write."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pneusa
from pneusa import Simulator
from pneusa.app import run
from pneusa.data import Custom
from pneusa.errors import InputError
from tests.test_noise import HEAT, SENSORS, TIMES, fit, found, heat, normal, table

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.PneusaWarning")


def noisy(function, level=0.005, seed=0):
    z = normal(seed)
    return lambda t, x: function(t, x) + level * z(t)


def logistic(t, x):
    start = 0.3 + 0.25 * np.cos(x)
    return start / (start + (1 - start) * np.exp(-2 * t))


GROWTH = {
    "equations": {"u_t": "G(u)*u"},
    "constants": {},
    "functions": {"G(u)": 0.5},
    "learn": ["G"],
    "axes": {"x": HEAT["axes"]["x"] | {"points": 32}},
    "initial": {"u": "0.3 + 0.25*cos(x)"},
    "outputs": 5,
}


@pytest.fixture(scope="module")
def growth(tmp_path_factory):
    rows = table(TIMES[4::5], u=noisy(logistic))
    return fit(tmp_path_factory.mktemp("growth") / "run", **GROWTH, observations=rows)


def test_a_function_is_learned_with_its_band_and_its_range(growth):
    learned = xr.load_dataset(growth.folder / "learned.nc")
    miss = abs(learned["G"] - 2 * (1 - learned["G_u"]))
    assert learned["G_std"].dims == ("G_u",) and miss.max() < 0.05
    assert (miss < 2 * learned["G_std"]).mean() > 0.8 and learned["G_std"].median() < 0.01
    assert_allclose(growth.metrics["functions"]["G"]["covered"]["u"], [0.05, 0.985], atol=0.01)
    assert 2 < growth.metrics["fit"]["effective_parameters"] < 8


def test_a_learned_function_serves_later_runs(growth, tmp_path):
    path, expected = growth.folder / "learned.nc", growth.solution["u"]
    read_back = HEAT | GROWTH | {"learn": [], "functions": {"G(u)": {"path": path}}}
    assert_allclose(
        pneusa.solve(Custom(**read_back), pneusa.models.Direct()).solution["u"], expected, atol=2e-5
    )
    sim = Simulator.from_config(growth.folder)
    assert_allclose(sim(sim.initial_state(), sim.times)["u"][0], expected, atol=2e-5)
    run(
        [
            "test",
            f"--config={growth.folder}",
            f"--ckpt_path={growth.folder}",
            f"--out={tmp_path / 'again'}",
        ]
    )
    again = pneusa.load(tmp_path / "again").solution
    xr.testing.assert_allclose(again, growth.solution, rtol=1e-3, atol=1e-7)


def test_a_shape_and_bounds_hold_whatever_the_data_say(tmp_path):
    rows, priors = (
        table(TIMES[9::10], u=noisy(logistic)),
        {"shape": "increasing", "bounds": [0.4, 3]},
    )
    fit(tmp_path / "run", **GROWTH, observations=rows, priors={"G": priors})
    values = xr.load_dataset(tmp_path / "run" / "learned.nc")["G"].to_numpy()
    assert (np.diff(values) > -1e-6).all() and values.min() > 0.4 and np.ptp(values) < 0.1


def test_a_function_of_time_on_a_wall_is_uncertain_beyond_the_data(tmp_path):
    def wave(t, x):
        return np.exp(-x) * np.sin(2 * t - x)

    result = fit(
        tmp_path / "run",
        equations={"u_t": "u_xx"},
        constants={},
        functions={"f(t)": 0},
        learn=["f"],
        axes={"x": {"range": [0, 1], "points": 10, "boundary": "walls"}},
        boundaries={"u": {"x": {"low": "u = f(t)", "high": "u = exp(-1)*sin(2*t - 1)"}}},
        initial={"u": "-exp(-x)*sin(x)"},
        observations=table(TIMES[3::4], [0.2, 0.5], u=noisy(wave)),
        t_end=4,
        outputs=9,
    )
    learned = xr.load_dataset(tmp_path / "run" / "learned.nc").interp(f_t=[0.3, 1, 1.7, 4])
    assert_allclose(learned["f"][:3], np.sin(2 * learned["f_t"][:3]), atol=0.02)
    assert learned["f_std"][-1] > 20 * learned["f_std"][1]
    miss = abs(result.solution["u"] - wave(result.solution["t"], result.solution["x"]).T)
    assert 0.5 < np.sqrt(((miss / result.solution["u_std"])[1:, :-1] ** 2).mean()) < 2


def test_a_function_of_two_arguments_is_learned(tmp_path):
    def truth(t, x):
        return np.exp(-t * (0.5 + 0.2 * t * np.cos(x)))

    rows = table(TIMES[9::10], u=noisy(truth, 0.001))
    settings = {
        "equations": {"u_t": "-k(cos(x), t)*u"},
        "functions": {"k(c, t)": 1},
        "learn": ["k"],
    }
    fit(tmp_path / "run", **settings, constants={}, initial={"u": 1}, observations=rows, outputs=3)
    learned = xr.load_dataset(tmp_path / "run" / "learned.nc")
    assert abs(learned["k"] - 0.5 - 0.4 * learned["k_t"] * learned["k_c"]).median() < 0.01


def test_results_are_those_of_the_linear_regression(tmp_path):
    """A gain and an offset enter linearly, so every figure has a closed form."""
    rows = table(TIMES[::5], signal=noisy(lambda t, x: 2 * heat(t, x) + t, 0.05))
    result = fit(
        tmp_path / "run",
        constants={"D": 0.5, "gain": 1, "drift": 0.5},
        observables={"signal": "gain*u + drift*(t + cos(x))"},
        learn=["gain", "drift"],
        observations=rows.assign(signal=rows["signal"] + np.cos(rows["x"])),
        t_end=4,
        outputs=3,
    )
    metrics, written = result.metrics, pd.read_csv(tmp_path / "run" / "fit.csv")
    design = np.c_[heat(rows["t"], rows["x"]), rows["t"] + np.cos(rows["x"])]
    best, [squares] = np.linalg.lstsq(design, written["observed"])[:2]
    covariance = np.linalg.inv(design.T @ design) * squares / (count := len(rows) - 2)
    errors = np.sqrt(covariance.diagonal())
    assert_allclose([*metrics["constants"].values()], best, rtol=1e-5)
    assert_allclose([*metrics["standard_errors"].values()], errors, rtol=0.01)
    assert metrics["correlations"]["gain"]["drift"] == pytest.approx(
        covariance[0, 1] / errors.prod(), abs=1e-3
    )
    aic = len(rows) * (np.log(2 * np.pi * squares / len(rows)) + 1) + 2 * 3
    assert metrics["fit"]["aic"] == pytest.approx(aic, abs=0.02)
    assert [*written] == [
        "sample",
        "t",
        "x",
        "quantity",
        "observed",
        "fitted",
        "fitted_std",
        "sigma",
        "outlier",
    ]
    assert_allclose(written["fitted"], design @ best, atol=1e-4)
    assert_allclose(
        written["fitted_std"], np.sqrt(np.sum(design @ covariance * design, 1)), rtol=0.01
    )
    assert_allclose(written["sigma"], np.sqrt(squares / count), rtol=1e-3)
    later = np.array([heat(4, 0), 5])
    assert result.solution["signal_std"][-1, 0] == pytest.approx(
        np.sqrt(later @ covariance @ later), rel=0.01
    )


@pytest.mark.parametrize("boundary", ["dirichlet", "walls"])
def test_fluxes_integrals_and_definitions_are_observed_beside_a_field(boundary):
    def sine(t, x):
        return 1 + np.exp(-0.5 * t) * np.sin(x)

    rng = np.random.default_rng(0)
    t, x = rng.uniform(0, 2, 30), rng.uniform(0, np.pi, 30)
    data = {"t": t, "x": x, "u": sine(t, x), "q": -0.5 * heat(t, x) * sine(t, x) * (2 + x)}
    data |= {"outflow": 0.5 * np.exp(-0.5 * t), "mass": np.pi + 2 * np.exp(-0.5 * t)}
    axis = {"range": [0, "pi"], "points": 16, "boundary": boundary}
    walls = {"boundaries": {"u": {"x": "u = 1"}}} if boundary == "walls" else {}
    metrics = fit(
        axes={"x": axis | ({} if walls else {"values": 1})},
        initial={"u": "1 + sin(x)"},
        coefficients={"k": "2 + x"},
        definitions={"q": "-D*k*u*u_x"},
        observables={"outflow": "-D*at(u_x, x, pi)", "mass": "integral(u)"},
        observations=pd.DataFrame(data),
        **walls,
    ).metrics
    assert found(metrics)[0] == pytest.approx(0.5, rel=1e-5)
    assert metrics["fit"]["values"] == 120 and metrics["fit"]["error"]["direct"] < 1e-5


def test_a_column_with_a_definition_s_name_is_that_definition():
    rows = table(TIMES[::10], y=lambda t, x: 0.98 * np.exp(-t))
    metrics = fit(
        equations={"u": "-D*u"}, definitions={"y": "0.98*u"}, initial={"u": 1}, observations=rows
    ).metrics
    assert found(metrics)[0] == pytest.approx(1, rel=1e-5)


def test_experiments_share_some_constants_and_have_others_of_their_own(tmp_path):
    def well(number, rate, times):
        rows = table(
            times,
            u=noisy(
                lambda t, x: (1 + number) * heat(t, x) * np.exp(-rate * t) + 0 * x, seed=number
            ),
        )
        return rows.assign(u=rows["u"] + np.exp(-rate * rows["t"]))

    wells = [well(0, 0.2, TIMES[::10]), well(1, 1.0, TIMES[3::7])]
    halves = [{"values": half, "sample": "b"} for half in (wells[1][:99], wells[1][99:])]
    result = fit(
        tmp_path / "run",
        equations={"u": "D*u_xx - k*u"},
        constants={"D": 0.3, "k": [0.5, 0.5]},
        learn=["D", "k"],
        priors={"k": {"bounds": [0, None]}},
        initial={"u": ["1 + cos(x)", {"values": 1 + 2 * np.cos(np.arange(16) * np.pi / 8)}]},
        observations=[{"values": wells[0], "sample": "a"}, *halves],
    )
    assert found(result.metrics)[0] == pytest.approx(0.5, rel=0.01)
    assert_allclose(found(result.metrics, "k")[0], [0.2, 1], rtol=0.01)
    assert result.solution["u_std"].sizes["sample"] == 2
    assert result.metrics["fit"]["experiments"] == ["a", "b"]
    sim = Simulator.from_config(result.folder)
    assert_allclose(sim(sim.initial_state(), sim.times)["u"], result.solution["u"], atol=1e-5)


def test_results_at_the_start_are_those_of_the_state_as_given(tmp_path):
    """Projected onto a wall value that it misses, zero would ring as far as the other wall."""

    def outflow(t, x):
        n = np.arange(200)[:, None, None] + 0.5
        series = 2 * np.sin(n * np.pi) / (n * np.pi) * np.exp(-0.5 * (n * np.pi) ** 2 * t)
        return np.where(t > 0, 1 - series.sum(axis=0), 0)

    result = fit(
        tmp_path / "run",
        axes={"x": {"range": [0, 1], "points": 16, "boundary": "walls"}},
        boundaries={"u": {"x": {"low": "u = 1", "high": "u_x = 0"}}},
        initial={"u": 0},
        observables={"far": "at(u, x, 1)"},
        observations=table(np.linspace(0, 2, 21), [1], far=outflow).drop(columns="x"),
    )
    assert found(result.metrics)[0] == pytest.approx(0.5, rel=1e-4)
    assert abs(result.solution["u"][0]).max() < 1e-12 and abs(result.solution["far"][0]) < 1e-12
    assert abs(pd.read_csv(tmp_path / "run" / "fit.csv")["fitted"][0]) < 1e-12


def test_a_normal_prior_is_weighed_against_the_data():
    rows = table(TIMES[::20], SENSORS[:3], u=lambda t, x: 2 * heat(t, x), sigma=lambda t, x: 0.5)
    settings = {"constants": {"D": 0.5, "A": 1}, "learn": ["A"], "initial": {"u": "A*cos(x)"}}
    metrics = fit(**settings, observations=rows, priors={"A": {"normal": [1.9, 0.2]}}).metrics
    information = np.sum((rows["u"] / 2 / 0.5) ** 2)
    expected = (2 * information + 1.9 * 25) / (information + 25), (information + 25) ** -0.5
    assert found(metrics, "A") == pytest.approx(expected, rel=0.005)


def test_a_measured_start_is_its_replicates_mean_and_keeps_its_edges_and_its_sign():
    places, z = np.arange(25, 1900, 50), normal(0)

    def scratch(t, x):
        return (1 - np.cos(np.pi * x / 950 - np.pi) * np.exp(-0.005 * t)).clip(0) * (1 + 0.1 * z(t))

    rows = pd.concat([table([0, 12, 24], places, u=scratch) for _ in range(3)])
    settings = {
        "axes": {"x": {"range": [0, 1900], "points": 77, "boundary": "neumann"}},
        "initial": {"u": {"values": rows, "index": {"t": 0}}},
        "constants": {"D": 300},
        "t_end": 24,
    }
    given = Custom(**HEAT | settings, observations=rows).problem.initial_values()[0, 0]
    means = rows.query("t == 0").groupby("x")["u"].mean().to_numpy()
    assert_allclose(given[[0, *range(1, 77, 2), -1]], means[[0, *range(38), -1]], rtol=1e-12)
    result = fit(**settings, observations=rows)
    value, error = found(result.metrics)
    assert (
        abs(value - 0.005 * (950 / np.pi) ** 2) < 3 * error and result.solution["u"][0].min() >= 0
    )


def test_a_window_of_a_logger_starts_at_the_origin():
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(9), "h")
    rows = table(np.arange(9.0), np.arange(16) * np.pi / 8, u=heat)
    rows["t"] = dates.repeat(16)
    start, clock = (
        {"u": {"values": rows, "index": {"t": 0}}},
        {"time_unit": "h", "time_origin": "2024-03-01 03:00"},
    )
    metrics = fit(initial=start, observations=rows, **clock).metrics
    assert found(metrics)[0] == pytest.approx(0.5, rel=1e-5)
    assert "48 value(s) from before t = 0" in metrics["warnings"][0]


ROWS = table(TIMES[:3], u=heat)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": ROWS.assign(sigma=0.0)}, "sigma is missing or not positive"),
        ({"observations": [ROWS, {"values": ROWS, "sample": 0}]}, "every entry a `sample` or none"),
        ({"noise_model": {"v": {"sigma": 1}}}, "noise_model has the unknown key 'v'"),
        ({"noise_model": {"u": {"sigma": "0.1*u"}}}, "sigma is -.*Keep it positive"),
        ({"noise_model": {"u": {"sigma": 1}}, "observations": ROWS.assign(sigma=1.0)}, "Keep one"),
        (
            {"observables": {"y": "2*u"}, "observations": ROWS.rename(columns={"u": "v"})},
            "called u or y",
        ),
        ({"priors": {"D": {"normal": [1, 0]}}}, "normal must be positive"),
        (
            {"initial": {"u": ["cos(x)", "sin(x)"]}, "observations": [ROWS] * 3},
            "3 samples, counted from 0, but there are 2",
        ),
        (GROWTH | {"priors": {"G": {"bounds": [1, 2]}}}, "the start of G reaches 0.5"),
    ],
)
def test_a_mistake_names_its_setting(changes, message):
    with pytest.raises(InputError, match=message):
        fit(**{"observations": ROWS} | changes)


def test_a_flux_is_learned_from_rest_on_points_that_suit_the_data(tmp_path):
    """From a start of zero the state is uniform, which any grid resolves."""

    def heated(t, x):
        n = np.arange(1, 100)[:, None, None] * np.pi
        series = 2 * np.cos(n * x) * np.exp(-(n**2) * t) / n**2
        return 20 + t + x**2 / 2 - x + 1 / 3 - series.sum(axis=0)

    result = fit(
        tmp_path / "run",
        equations={"u_t": "u_xx"},
        constants={},
        functions={"q(t)": 0},
        learn=["q"],
        axes={"x": {"range": [0, 1], "boundary": "walls"}},
        boundaries={"u": {"x": {"low": "-u_x = q(t)", "high": "u_x = 0"}}},
        initial={"u": 20},
        observations=table(TIMES[3::4], [0.1, 0.5], u=noisy(heated)),
    )
    assert_allclose(xr.load_dataset(tmp_path / "run" / "learned.nc")["q"], 1, atol=0.03)
    assert result.metrics["points"]["x"] < 64


def test_a_column_of_names_numbers_the_experiments_as_they_appear():
    rows = pd.concat(
        table(TIMES[::20], u=lambda t, x, a=a: a * heat(t, x)).assign(sample=name)
        for name, a in {"warm": 2, "cold": 1}.items()
    )
    settings = {"constants": {"D": 0.5, "A": [3, 3]}, "learn": ["A"], "initial": {"u": "A*cos(x)"}}
    metrics = fit(**settings, observations=rows).metrics
    assert metrics["fit"]["experiments"] == ["warm", "cold"]
    assert metrics["constants"]["A"] == pytest.approx([2, 1])
