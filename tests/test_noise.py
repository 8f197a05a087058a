"""Fits under noise that is given, uneven, correlated or gross, and from measured starts."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pneusa
from pneusa.data import Custom
from pneusa.inverse.covariance import Covariance
from pneusa.inverse.outliers import gross
from pneusa.models import Direct

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.PneusaWarning")

HEAT = {
    "equations": {"u_t": "D*u_xx"},
    "constants": {"D": 0.3},
    "learn": ["D"],
    "axes": {"x": {"range": [0, "2*pi"], "points": 16, "boundary": "periodic"}},
    "initial": {"u": "cos(x)"},
    "t_end": 2,
}
TIMES, SENSORS = np.linspace(0.02, 2, 100), np.arange(16) * np.pi / 8 + 0.1


def table(times=TIMES, places=SENSORS, **columns):
    """Each column is a function of t and x, on a mesh with a row for each time."""
    t, x = np.meshgrid(times, places, indexing="ij")
    values = {name: np.broadcast_to(f(t, x), t.shape).ravel() for name, f in columns.items()}
    return pd.DataFrame({"t": t.ravel(), "x": x.ravel(), **values})


def heat(t, x):
    return np.exp(-0.5 * t) * np.cos(x)


def normal(seed):
    rng = np.random.default_rng(seed)
    return lambda like: rng.standard_normal(np.shape(like))


def fit(out=None, **settings):
    return pneusa.solve(Custom(**HEAT | settings), Direct(), out=out, enable_progress_bar=False)


def found(metrics, name="D"):
    return metrics["constants"][name], metrics["standard_errors"][name]


def burgers(t, x, nu):
    """From sin x, by Cole and Hopf's transform."""
    y = np.linspace(-np.pi, np.pi, 801)[:, None, None] * 1.5 + x
    exponent = (np.cos(y) - (x - y) ** 2 / (2 * t + 1e-12)) / (2 * nu)
    weights = np.exp(exponent - exponent.max(axis=0))
    return (weights * np.sin(y)).sum(axis=0) / weights.sum(axis=0)


def autoregressive(white, rho, axis=0):
    white = np.moveaxis(white, axis, 0).copy()
    white[0] /= np.sqrt(1 - rho**2)
    return np.moveaxis(lfilter([np.sqrt(1 - rho**2)], [1, -rho], white, axis=0), 0, axis)


NOISES = {
    "white": lambda z, t: z(t),
    "uneven": lambda z, t: z(t) * np.geomspace(0.1, 3, t.shape[1]) * (0.2 + t),
    "in time": lambda z, t: autoregressive(z(t), 0.9),
    "in space": lambda z, t: autoregressive(z(t), 0.8, axis=1),
    "offsets": lambda z, t: z(t) + z(t[0]),
}


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("kind", NOISES)
def test_the_covariance_gives_a_regression_its_scatter(kind, gaps):
    rows = table(u=heat)
    rows.loc[np.random.default_rng(0).random(len(rows)) < gaps, "u"] = np.nan
    seen = Custom(**HEAT, observations=rows).observations
    slope = seen.times * heat(seen.times, seen.coordinates[0])
    slope, is_there = slope[None] / np.linalg.norm(slope), rows["u"].notna().to_numpy()
    t, z = rows["t"].to_numpy().reshape(100, 16), normal(1)
    draws = np.array([NOISES[kind](z, t).ravel()[is_there] for _ in range(400)])
    residuals = draws - draws @ slope.T @ slope
    errors = [np.sqrt(slope @ Covariance(seen, r, slope).times(slope).T) for r in residuals[:8]]
    assert np.mean(errors) == pytest.approx(np.std(draws @ slope.T), rel=0.25)


@pytest.mark.parametrize("kind", [*NOISES, "proportional"])
def test_noise_of_any_kind_holds_no_outliers(kind):
    seen, z = Custom(**HEAT, observations=table(u=heat)).observations, normal(2)
    t = seen.times.reshape(100, 16)
    misses = 0.1 * (
        NOISES[kind](z, t).ravel() if kind in NOISES else seen.values**4 * z(seen.times)
    )
    assert not gross(seen, misses).any()
    misses[777] = 30 * np.abs(misses).max()
    assert np.flatnonzero(gross(seen, misses)).tolist() == [777]


@pytest.mark.parametrize("column", ["sigma", "u_sigma"])
def test_a_column_of_sigmas_weighs_the_values_and_sets_the_errors(column):
    def sigma(t, x):
        return np.where(x < 1, 0.002, 0.2)

    rows = table(
        places=[0.5, 3.5], u=lambda t, x: heat(t, x) + sigma(t, x) * normal(0)(t), **{column: sigma}
    )
    expected = np.sum((rows["t"] * heat(rows["t"], rows["x"]) / rows[column]) ** 2) ** -0.5
    value, error = found(fit(observations=rows).metrics)
    assert abs(value - 0.5) < 3 * expected and error == pytest.approx(expected, rel=0.15)
    # The errors are those of the given noise, even if the values have none.
    exact = rows.assign(u=heat(rows["t"], rows["x"]))
    assert found(fit(observations=exact).metrics)[1] == pytest.approx(expected, rel=0.01)


def test_the_noise_model_s_constants_are_learned():
    rows = table(u=lambda t, x: heat(t, x) + (0.002 + 0.05 * abs(heat(t, x))) * normal(0)(t))
    metrics = fit(
        observations=rows,
        constants={"D": 0.3, "a": 0.1, "b": 0.01},
        learn=["D", "a", "b"],
        noise_model={"u": {"sigma": "a + b*abs(u)"}},
    ).metrics
    for name, truth in {"D": 0.5, "a": 0.002, "b": 0.05}.items():
        value, error = found(metrics, name)
        assert abs(value - truth) < 3 * error < 0.5 * truth


def test_offsets_of_sensors_widen_the_errors():
    z = normal(3)
    metrics = fit(observations=table(u=lambda t, x: heat(t, x) + 0.007 * (z(t) + z(t[0])))).metrics
    slope = TIMES[:, None] * heat(TIMES[:, None], SENSORS)
    expected = 0.007 * np.sqrt(np.sum(slope**2) + np.sum(slope.sum(axis=0) ** 2)) / np.sum(slope**2)
    assert found(metrics)[1] == pytest.approx(expected, rel=0.5)
    assert "offset by sensor" in metrics["fit"]["noise"]["u"]["pattern"]


def test_units_and_offsets_change_neither_constants_nor_warnings():
    def run(offset, unit, miss=0.0):
        z = normal(4)
        rows = table(
            TIMES[::4],
            u=lambda t, x: heat(t, x) + 0.1 * z(t),
            T=lambda t, x: offset + unit * (heat(t, x) + 0.01 * z(t) + miss * np.sin(3 * x)),
        )
        equations, initial = (
            {"u": "D*u_xx", "T": "D*T_xx"},
            {"u": "cos(x)", "T": f"{offset} + {unit}*cos(x)"},
        )
        return fit(observations=rows, equations=equations, initial=initial).metrics

    plain, kelvin = run(0, 1), run(293, 0.01)
    assert found(plain) == pytest.approx(found(kelvin), rel=1e-4) and not kelvin["warnings"]
    assert plain["fit"]["noise"]["T"]["sigma"] == pytest.approx(0.01, rel=0.1)
    # The precise field sets the error.
    assert found(plain)[1] < 0.002
    assert any("observations of T" in text for text in run(293, 0.01, 0.5)["warnings"])


@pytest.mark.parametrize("bad", [{100: -999}, {100: 3}, dict.fromkeys(range(160, 320), -9999)])
def test_gross_outliers_are_set_aside_and_listed(tmp_path, bad):
    rows = table(u=lambda t, x: heat(t, x) + 0.01 * normal(5)(t))
    clean = fit(observations=rows.drop(list(bad))).metrics
    rows.loc[list(bad), "u"] = list(bad.values())
    metrics = fit(tmp_path / "run", observations=rows).metrics
    assert found(metrics) == pytest.approx(found(clean), rel=1e-3)
    assert f"has {len(bad)} outlier(s)" in metrics["warnings"][0]
    written = pd.read_csv(tmp_path / "run" / "fit.csv")
    assert written.index[written["outlier"]].tolist() == list(bad)
    np.testing.assert_allclose(written["fitted"], heat(rows["t"], rows["x"]), atol=1e-3)


def test_outliers_are_fitted_on_request():
    rows = table(u=lambda t, x: heat(t, x) + 0.01 * normal(5)(t))
    rows.loc[1000, "u"] = 50
    metrics = fit(observations=rows, keep_outliers=True).metrics
    assert metrics["fit"]["outliers"] == 0 and metrics["fit"]["values"] == len(rows)
    assert abs(found(metrics)[0] - 0.5) > 0.05


BURGERS = {"equations": {"u_t": "nu*u_xx - u*u_x"}, "learn": ["nu"], "t_end": 1.5}


@pytest.mark.parametrize("level", [0.02, 0.1])
def test_a_measured_start_is_uncertain_by_its_noise(level):
    places, z = np.arange(64) * np.pi / 32, normal(6)
    rows = table(np.linspace(0, 1.5, 31), places, u=lambda t, x: burgers(t, x, 0.2) + level * z(t))
    axes = {"x": HEAT["axes"]["x"] | {"points": 64}}
    settings = BURGERS | {"constants": {"nu": 0.3}, "axes": axes, "observations": rows}
    result = fit(**settings, initial={"u": {"values": rows, "index": {"t": 0}}})
    value, error = found(result.metrics, "nu")
    assert abs(value - 0.2) < 3 * error < 0.6 * level and not result.metrics["warnings"]
    assert np.std(result.solution["u"][0] - np.sin(places)) < level / 3
    exact = fit(**settings, initial={"u": {"values": rows, "index": {"t": 0}, "exact": True}})
    np.testing.assert_allclose(exact.solution["u"][0], rows["u"][:64], atol=1e-9)


def test_a_fit_refines_a_grid_that_would_bias_it(tmp_path):
    rows = table(
        TIMES[4:75:5],
        SENSORS + 0.4 * np.sin(SENSORS) - 0.1,
        u=lambda t, x: burgers(t, x, 0.02) + 0.01 * normal(7)(t),
    )
    axes = {"x": HEAT["axes"]["x"] | {"points": 32}}
    settings = {"constants": {"nu": 0.04}, "axes": axes, "initial": {"u": "sin(x)"}}
    result = fit(tmp_path / "run", **BURGERS | settings, observations=rows)
    value, error = found(result.metrics, "nu")
    assert abs(value - 0.02) < 3 * error < 0.005 and result.metrics["fit"]["points"]["x"] > 100
    # Results are on the given points, and as accurate as the fit's.
    t, x = np.meshgrid([1.5], result.solution["x"], indexing="ij")
    np.testing.assert_allclose(result.solution["u"][-1], burgers(t, x, value)[0], atol=5e-3)


def test_a_start_that_is_decades_off_is_found():
    def truth(t, x):
        k = (np.arange(200) + 0.5)[:, None, None] * np.pi / 1e-3
        return 1 - np.sum(2e3 / k * np.sin(k * x) * np.exp(-2e-10 * k**2 * t), axis=0)

    metrics = fit(
        constants={"D": 1e-7},
        axes={"x": {"range": [0, 1e-3], "points": 24, "boundary": "walls"}},
        boundaries={"u": {"x": {"low": "u = 1", "high": "u_x = 0"}}},
        initial={"u": 0},
        t_end=3000,
        observations=table(
            np.linspace(300, 3000, 10),
            [3e-4, 6e-4, 9e-4],
            u=lambda t, x: truth(t, x) + 0.005 * normal(8)(t),
        ),
    ).metrics
    assert found(metrics)[0] == pytest.approx(2e-10, rel=0.02)
