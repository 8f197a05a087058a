"""Coefficient fields and initial states from observations of solutions known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.io import loadmat

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError, PneusaWarning
from pneusa.inverse import dense, stages
from pneusa.inverse.derivatives import adjoints, jacobian
from pneusa.inverse.findings import changes
from pneusa.inverse.findings import learned as described
from pneusa.inverse.fit import Fit, Residual
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.layout import Layout
from pneusa.inverse.normal_equations import Jacobian
from pneusa.inverse.stages import invert
from pneusa.inverse.uncertainty import assess
from pneusa.models import Direct
from pneusa.networks import LocalClosure
from pneusa.problem.denoising import inpainted, noise_level
from pneusa.solvers.time_grid import Stepping
from tests.runs import launch
from tests.test_learning_closures import coefficients

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")


def axis(low, high, points, boundary="periodic", **more):
    return {"range": [low, high], "points": points, "boundary": boundary, **more}


def noisy(values, share, seed=0):
    size = np.sqrt(np.mean(np.abs(values) ** 2))
    return values + share * size * np.random.default_rng(seed).normal(size=values.shape)


def solve(data, model=None, **options):
    return pneusa.solve(data, model or Direct(), enable_progress_bar=False, **options)


def unfitted(data, stepping=None):
    return Fit.of(data.problem, data.observations, stepping or Stepping(), data.priors)


def fitted(data):
    fit = invert(unfitted(data))
    return fit, described(now := Laplace(fit), fit, changes(now))


def distance(found, truth):
    return np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth)


def conductivity(x):
    return 1 + 0.4 * np.sin(x) + 0.2 * np.cos(2 * x)


def rod(count=400, **changes):
    """The source makes u = sin(x − t) the solution for `conductivity`."""
    rng = np.random.default_rng(0)
    t, x = rng.uniform(0, 3, count), rng.uniform(0, 2 * np.pi, count)
    seen = xr.Dataset({"u": ("row", noisy(np.sin(x - t), 0.01)), "t": ("row", t), "x": ("row", x)})
    settings = {
        "equations": {"u": "diff(k*u_x, x) - r*u - diff(true*cos(x - t), x) - cos(x - t)"},
        "definitions": {"true": "1 + 0.4*sin(x) + 0.2*cos(2*x)"},
        "constants": {"r": 0},
        "coefficients": {"k": 0.7},
        "axes": {"x": axis(0, "2*pi", 24)},
        "initial": {"u": "sin(x)"},
        "t_end": 3,
        "outputs": 4,
        "learn": ["k"],
        "observations": seen.to_dataframe().reset_index(drop=True),
    }
    return Custom(**settings | changes)


def test_a_coefficient_is_learned_kept_and_read_back(tmp_path):
    run, exact = tmp_path / "run", {"expressions": {"u": "sin(x - t)"}}
    data = rod(priors={"k": {"bounds": [0.1, 3]}}, reference=exact, estimate_error=False)
    metrics = solve(data, out=run).metrics
    learned = xr.load_dataset(run / "learned.nc")
    truth = conductivity(learned.x.values)
    assert distance(learned.k, truth) < 0.01
    assert np.mean(abs(learned.k - truth) < 2 * learned.k_std) > 0.8
    assert (learned.k_std < 0.02).all()
    assert metrics["guard"]["kept"]
    assert metrics["error"]["direct"]["all"] < 3e-3 < 0.1 < metrics["error"]["given"]["all"]
    assert not metrics["warnings"]
    assert (run / "figures" / "learned_fields.png").is_file()

    again = launch("test", run / "config.yaml", tmp_path / "again", f"--ckpt_path={run}")
    assert again["error"]["direct"] == pytest.approx(metrics["error"]["direct"], rel=1e-3)
    given = {"k": {"path": run / "learned.nc"}}
    plain = rod(coefficients=given, learn=None, observations=None, reference=exact)
    assert solve(plain).metrics["error"]["direct"]["all"] < 3e-3
    sim = pneusa.Simulator.from_config(run)
    u = sim(sim.initial_state(), [0, 3], constants={"r": 0.0})["u"][0, -1]
    assert distance(u, np.sin(learned.x.values - 3)) < 5e-3


def test_gradients_alone_give_the_same_field_and_standard_error(monkeypatch):
    """A uniform change in k mimics r, which only the prior then holds."""
    data = rod(learn=["k", "r"], constants={"r": 0.2})
    exact = fitted(data)[0]
    monkeypatch.setattr(dense, "MOST_WORK", 0)
    fit, by_gradients = fitted(data)
    assert fit.estimate.is_large
    assert not exact.estimate.is_large
    truth = conductivity(data.problem.axes[0].coordinates)
    assert distance(by_gradients["k"]["values"][0] + fit.constants["r"], truth) < 0.015
    error, wanted = (assess(Laplace(f), grid=False).standard_errors["r"] for f in (fit, exact))
    assert error == pytest.approx(wanted, rel=0.6)
    assert abs(fit.constants["r"]) < 3 * error


@pytest.mark.parametrize("most_work", [dense.MOST_WORK, 0])
def test_the_map_shows_where_nothing_was_seen(monkeypatch, most_work):
    monkeypatch.setattr(dense, "MOST_WORK", most_work)
    u = snapshots(lambda t, x: np.exp(-t) * np.sin(5 * x + np.cos(x)), 0.01, times=4, points=64)
    data = Custom(
        equations={"u": "-u"},
        axes={"x": axis(0, "2*pi", 64)},
        initial={"u": 0},
        t_end=2,
        learn=["initial.u"],
        observations={"u": u[1:, :32]},
    )
    found, x = fitted(data)[1]["initial.u"], u.x.values
    error, std = np.abs(found["values"][0].numpy() - np.sin(5 * x + np.cos(x))), found["std"][0]
    assert std[42:54].min() > max(0.2, 2 * std[14:18].max())
    assert np.mean(error < 2 * std.numpy()) > 0.8


def test_the_tangent_and_the_adjoint_are_the_slope_of_the_residuals():
    data = rod(60, learn=["k", "r", "initial.u"], priors={"k": {"bounds": [0, None]}})
    fit = unfitted(data, Stepping(step=0.02))
    (residual, values), layout = fit.evaluated, Layout(fit)
    point, direction = layout.gather(fit.theta), np.random.default_rng(0).normal(size=len(layout))
    high, low = (residual.values(layout.theta(point + h * direction)) for h in (1e-6, -1e-6))
    slope = (high - low) / 2e-6
    assert jacobian(residual, fit).times(direction) == pytest.approx(slope, rel=1e-5, abs=1e-7)
    [gradient] = adjoints(residual, fit.theta, layout, [values])[1]
    assert gradient @ direction == pytest.approx(values @ slope, rel=1e-5)


def test_many_distinct_times_take_few_steps():
    for stepping in (Stepping(), Stepping(step=0.01)):
        data = rod(2500, coefficients={"k": "true"}, learn=["r"], axes={"x": axis(0, "2*pi", 12)})
        residual = Residual(fit := unfitted(data, stepping))
        assert len(residual.time_grid.steps) < 400
        seen = data.observations
        predicted = residual.values(fit.theta) * seen.scales + seen.values
        assert predicted == pytest.approx(np.sin(seen.coordinates[0] - seen.times), abs=1e-5)


def test_the_arrow_of_blocks_equals_dense_algebra():
    rng = np.random.default_rng(0)
    shared, own, groups = rng.normal(size=(40, 3)), rng.normal(size=(40, 4)), rng.integers(0, 2, 40)
    whole = np.hstack([shared, *(own * (groups == g)[:, None] for g in range(2))])
    precision, vector, misses = rng.uniform(size=11), rng.normal(size=11), rng.normal(size=40)
    found, inverse = (
        Jacobian(shared, own, groups, 2),
        np.linalg.inv(whole.T @ whole + np.diag(precision)),
    )
    assert found.times(vector) == pytest.approx(whole @ vector)
    assert found.transposed(misses) == pytest.approx(whole.T @ misses)
    assert found.normal(precision).solve(vector) == pytest.approx(inverse @ vector)
    assert found.normal(precision).log_determinant() == pytest.approx(
        -np.linalg.slogdet(inverse)[1]
    )
    common, each = found.normal(precision).covariances()
    assert common == pytest.approx(inverse[:3, :3])
    assert each[1] == pytest.approx(inverse[7:, 7:])


def snapshots(function, noise, seed=0, *, end=2.0, times=21, points=32):
    t, x = np.linspace(0, end, times), np.arange(points) * 2 * np.pi / points
    return xr.DataArray(noisy(function(t[:, None], x), noise, seed), {"t": t, "x": x})


def from_snapshots(u, equation, **settings):
    ring, first = {"x": axis(0, "2*pi", u.sizes["x"])}, {"u": u.isel(t=0, drop=True)}
    given = {"axes": ring, "initial": first, "t_end": float(u.t[-1]), "outputs": u.sizes["t"]}
    return Custom(equations={"u": equation}, observations={"u": u}, **given | settings)


def drifting(t, x):
    return np.exp(-0.1 * t) * np.sin(x - 2 * t) + np.exp(-0.9 * t) * np.cos(3 * (x - 2 * t))


def drift(seed, learn):
    u, starts = snapshots(drifting, 0.05, seed), {"c": 2.6, "d": 0.07}
    return from_snapshots(u, "d*u_xx - c*u_x", constants=starts, learn=["c", "d", *learn])


def test_standard_errors_include_the_initial_states():
    fits = [fitted(drift(seed, ["initial.u"]))[0] for seed in range(12)]
    found = np.array([list(fit.constants.values()) for fit in fits])
    claimed = [list(assess(Laplace(fit), grid=False).standard_errors.values()) for fit in fits]
    scatter = np.sqrt(np.mean((found - [2, 0.1]) ** 2, axis=0))
    assert np.log(np.mean(claimed, axis=0) / scatter) == pytest.approx([0, 0], abs=np.log(1.6))


@pytest.mark.parametrize("learn", [[], ["initial.u"]])
def test_a_noisy_initial_state_is_learned_whether_or_not_that_is_asked(tmp_path, learn):
    run = tmp_path / "run"
    result = solve(drift(0, learn), out=run)
    assert not result.metrics["warnings"]
    truth = drifting(0, result.solution.x.values)
    learned = xr.load_dataset(run / "learned.nc")
    assert distance(learned.initial_u, truth) < 0.7 * distance(learned.initial_u_start, truth)
    assert result.solution.u[0].values == pytest.approx(learned.initial_u.values, abs=1e-5)
    ring, file = {"x": axis(0, "2*pi", 32)}, {"u": {"path": run / "learned.nc"}}
    back = Custom(equations={"u": 0}, axes=ring, initial=file, t_end=1).problem
    assert back.initial_values()[0, 0] == pytest.approx(learned.initial_u.values)
    other = ("--data.initial.u=cos(x)", f"--ckpt_path={run}")
    assert (
        "has changed"
        in launch("test", run / "config.yaml", tmp_path / "other", *other)["warnings"][0]
    )
    assert pneusa.load(tmp_path / "other").solution.u[0, 0] == pytest.approx(1)


@pytest.mark.parametrize("values", [np.sin, np.sign, lambda x: np.exp(-30 * x * x), np.abs])
def test_noise_is_told_from_sharp_features(values):
    clean = values(np.linspace(-3, 3, 400))[None]
    assert noise_level(clean) == 0
    assert noise_level(clean + 0.01 * noisy(np.ones(400), 1)) == pytest.approx(0.01, rel=0.25)


def test_gaps_are_filled_as_a_parabola_goes_on():
    x, y = np.meshgrid(np.arange(12.0), np.arange(9.0), indexing="ij")
    whole = (x - 3) ** 2 * (y - 1) + y**2
    gaps = np.random.default_rng(0).uniform(size=whole.shape) < 0.2
    assert inpainted(np.where(gaps, np.nan, whole)) == pytest.approx(whole, abs=1e-6)


def test_a_snapshot_with_gaps_keeps_the_whole_mesh():
    seen = from_snapshots(snapshots(drifting, 0), "u_xx", learn=["initial.u"]).observations
    found = seen.where(~seen.held_out(0.1, latest=False)).snapshot(0, 0, 1.0)
    assert found.values[0] == pytest.approx(drifting(1, np.arange(32) * np.pi / 16), abs=0.02)


def test_a_complex_initial_state_beside_a_constant():
    def plane(t, x):
        return np.exp(1j * (2 * x - 1.2 * t)) + 0.5 * np.exp(1j * (-x - 0.3 * t))

    u = snapshots(plane, 0.02)
    fit, fields = fitted(
        from_snapshots(u, "1j*a*u_xx", constants={"a": 0.4}, learn=["a", "initial.u"])
    )
    assert fit.constants["a"] == pytest.approx(0.3, rel=2e-3)
    assert distance(fields["initial.u"]["values"][0], plane(0, u.x.values)) < 5e-3


def test_two_experiments_between_walls_have_their_own_states_and_share_the_rest():
    """Only the later times of a few sensors are seen, and the wall's value is unknown too."""
    t, x = np.linspace(0.05, 1, 12)[:, None], np.linspace(0.1, 0.9, 9)
    modes = [np.exp(-0.05 * (n * np.pi) ** 2 * t) * np.sin(n * np.pi * x) for n in (1, 2)]
    u = 0.5 * x + np.stack([modes[0], modes[0] / 2 - modes[1]])
    data = Custom(
        equations={"u": "d*u_xx"},
        constants={"d": 0.08, "wall": 0.3},
        axes={"x": axis(0, 1, 14, "walls")},
        boundaries={"u": {"x": {"low": "u = 0", "high": "u = wall"}}},
        initial={"u": np.zeros((2, 14))},
        t_end=1,
        learn=["d", "wall", "initial.u"],
        observations={"u": xr.DataArray(noisy(u, 1e-3), {"sample": [0, 1], "t": t[:, 0], "x": x})},
    )
    fit, fields = fitted(data)
    assert fit.constants == pytest.approx({"d": 0.05, "wall": 0.5}, rel=0.01)
    grid = data.problem.axes[0].coordinates
    truth = 0.5 * grid + np.sin(np.pi * grid) / 2 - np.sin(2 * np.pi * grid)
    assert distance(fields["initial.u"]["values"][1], truth) < 0.02


def test_constants_in_an_initial_state_a_coefficient_and_a_walls_value():
    t, x = np.random.default_rng(0).uniform(0.05, 1, (2, 40))
    u = 2 * x + 0.7 * np.exp(-0.1 * np.pi**2 * t) * np.sin(np.pi * x)
    data = Custom(
        equations={"u": "k*u_xx"},
        constants={"a": 1, "d": 0.3, "half": "d/2", "wall": 1.5},
        coefficients={"k": "half"},
        axes={"x": axis(0, 1, 7, "dirichlet", values=[0, "wall"])},
        initial={"u": "wall*x + a*sin(pi*x)"},
        t_end="wall",
        learn=["a", "d", "wall"],
        observations=xr.Dataset({"u": ("n", u), "t": ("n", t), "x": ("n", x)})
        .to_dataframe()
        .reset_index(drop=True),
    )
    result = solve(data)
    assert result.metrics["constants"] == pytest.approx({"a": 0.7, "d": 0.2, "wall": 2}, rel=1e-5)
    assert result.solution.t[-1] == 1.5
    last = result.solution.u[-1]
    exact = 2 * last.x + 0.7 * np.exp(-0.15 * np.pi**2) * np.sin(np.pi * last.x)
    assert last.values == pytest.approx(exact.values, abs=1e-4)


def test_an_initial_state_may_be_a_constant_alone():
    problem = rod(20, initial={"u": "r"}, constants={"r": 2}, learn=["r"]).problem
    assert (problem.with_constants({"r": 3}).initial_values() == 3).all()


def test_a_wave_speed_that_is_a_cycle_off_needs_the_low_frequencies_first(monkeypatch):
    """In a uniform medium, a source's record is the integral of its wavelet, delayed."""
    t, x = np.linspace(0, 1.6, 161)[:, None], np.array([0.5, 0.7, 0.9])
    delay = t - np.abs(x - 0.1) - 0.25
    u = delay * np.exp(-((18 * delay) ** 2)) / 2
    data = Custom(
        equations={"u_tt": "c^2*(u_xx + dirac(x - 0.1)*(1 - 2*s)*exp(-s))"},
        definitions={"s": "(18*(t - 0.25))^2"},
        coefficients={"c": 0.75},
        axes={"x": axis(0, 1, 49, "open")},
        initial={"u": 0, "u_t": 0},
        t_end=1.6,
        learn=["c"],
        priors={"c": {"bounds": [0.5, 1.5], "length": 1}},
        observations={"u": xr.DataArray(noisy(u, 0.02), {"t": t[:, 0], "x": x})},
    )
    speed = fitted(data)[1]["c"]["values"][0]
    assert speed[5:43].numpy() == pytest.approx(1, abs=0.02)
    monkeypatch.setattr(stages, "_stages", lambda fit: ())
    monkeypatch.setattr(dense, "_ITERATIONS", 6)
    assert distance(fitted(data)[1]["c"]["values"][0, 5:43], np.ones(38)) > 0.1


def test_gaps_in_a_record_leak_no_high_frequency_through_the_filter():
    u = snapshots(
        lambda t, x: np.sin(30 * t + x) * np.sin(np.pi * t / 2) ** 4, 0, times=201, points=8
    )
    fit = unfitted(from_snapshots(u, "-r*u", constants={"r": 1}, learn=["r"]))
    seen = fit.observations
    gappy = replace(fit, observations=seen.where(~seen.held_out(0.1, latest=False)), cutoff=1.5)
    assert np.abs(gappy.evaluated[1]).max() < 0.01


def test_chaos_is_fitted_in_segments():
    ring = {"x": axis(0, 22, 32)}
    sim = pneusa.Simulator(equations={"u": "-u*u_x - u_xx - u_xxxx"}, axes=ring)
    x, t = sim.coords["x"], np.linspace(0, 200, 129)
    u = sim({"u": (2 * np.pi * x / 22).cos() + (6 * np.pi * x / 22 + 1).sin()}, t)["u"].numpy()
    u = xr.DataArray(noisy(u, 0.05), {"t": t, "x": x.numpy()})
    learn = {"constants": {"a": 0.7, "b": 1.2}, "learn": ["a", "b", "initial.u"], "axes": ring}
    metrics = solve(from_snapshots(u, "-a*u*u_x - b*u_xx - u_xxxx", **learn)).metrics
    assert metrics["constants"] == pytest.approx({"a": 1, "b": 1}, rel=5e-3)
    assert metrics["fit"]["segments"] > 1
    assert metrics["fit"]["error"]["segments"] < 0.055
    assert any("strays" in warning for warning in metrics["warnings"])


def test_a_closure_beside_an_unknown_initial_state():
    def logistic(t, x):
        return 1 / (1 + (1 / (0.5 + 0.4 * np.sin(x)) - 1) * np.exp(-2 * t))

    data = from_snapshots(snapshots(logistic, 0.01, times=11), 0, learn=["initial.u"])
    model = Direct(closure=LocalClosure(2), inputs=["u"], step=0.1)
    metrics = solve(data, model, max_steps=1).metrics
    assert coefficients(metrics["formula"]["terms"]["u"]) == pytest.approx(
        {"u": 2, "u**2": -2}, rel=0.02
    )
    assert metrics["fit"]["error"]["closure"] < 0.011


def test_a_fit_that_loses_on_held_out_values_is_not_the_answer(tmp_path):
    """The held-out values follow the given constant, and all others another one."""
    t, x = np.linspace(0.1, 1, 10).repeat(10), np.tile(np.arange(10) * 0.6, 10)

    def decay(rates, **more):
        u = xr.DataArray(
            (np.exp(-rates * t) * np.sin(x + 1)).reshape(10, 10), {"t": t[::10], "x": x[:10]}
        )
        given = {
            "constants": {"r": 1},
            "learn": ["r"],
            "axes": {"x": axis(0, "2*pi", 8)},
            "t_end": 1,
        }
        return Custom(
            equations={"u": "-r*u"},
            initial={"u": "sin(x + 1)"},
            observations={"u": u},
            **given | more,
        )

    rates = np.where(decay(1).observations.held_out(0.1, latest=False), 1, 2)
    exact, run = {"expressions": {"u": "exp(-t)*sin(x + 1)"}}, tmp_path / "run"
    with pytest.warns(PneusaWarning, match="worse than none"):
        metrics = solve(decay(rates, reference=exact), out=run).metrics
    assert not metrics["guard"]["kept"]
    assert metrics["constants"] == {"r": 1}
    assert metrics["guard"]["constants"]["r"] > 1.5
    assert metrics["error"]["direct"]["all"] < 1e-5 < 0.1 < metrics["error"]["unguarded"]["all"]
    assert pneusa.Simulator.from_config(run)({"u": 1.0}, [0, 1])["u"][-1, 0] == pytest.approx(
        np.exp(-1)
    )
    assert solve(decay(rates), Direct(guard=False)).metrics["constants"]["r"] > 1.5


def test_a_constant_of_zero_a_plateau_and_a_bound():
    def trust(**changes):
        fit = fitted(rod(100, coefficients={"k": "true"}, learn=["r"], **changes))[0]
        return fit.constants["r"], assess(Laplace(fit), grid=False)

    for start in (0, 0.5):
        value, found = trust(constants={"r": start})
        assert abs(value) < 3 * found.standard_errors["r"] < 0.01
        assert not found.warnings
    value, found = trust(constants={"r": 0.5}, priors={"r": {"bounds": [0.1, 1]}})
    assert value == 0.1
    assert "ended on its bound" in found.warnings[0]
    flat = {"u": "diff(k*u_x, x) - max(u - r, 0)"}
    assert "Start it elsewhere" in trust(constants={"r": 5}, equations=flat)[1].warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"learn": ["u"]}, "write initial.u"),
        ({"learn": ["initial.v"]}, "Did you mean 'initial.u'"),
        ({"priors": {"r": {"bounds": [0, 1]}}}, "'r' is not in data.learn"),
        ({"priors": {"k": {"lenght": 1}}}, "Did you mean 'length'"),
        ({"priors": {"k": {"bounds": [1, 2]}}}, "the start of k reaches 0.7"),
        ({"priors": {"k": {"bounds": [2, 0]}}}, "must rise"),
        ({"priors": {"k": {"bounds": 2}}}, r"must be \[low, high\]"),
        ({"priors": {"k": {"length": 0}}}, "must be positive"),
        ({"priors": {"k": {"length": {"y": 1}}}}, "unknown key 'y'"),
        ({"learn": ["r"], "priors": {"r": {"length": 1}}}, "unknown key 'length'"),
        ({"initial": {"u": "k*sin(x)"}}, "also used in data.initial"),
        ({"coefficients": {"k": 1, "m": 1}, "learn": ["m"]}, "'m' is in none"),
        ({"learn": ["r"], "axes": {"x": axis("r", 7, 8)}}, "sets a range"),
    ],
)
def test_bad_settings(changes, message):
    with pytest.raises(InputError, match=message):
        rod(20, **changes)


def test_windows_are_refused_where_they_would_be_ignored():
    with pytest.raises(InputError, match="chooses its own segments"):
        solve(rod(20), Direct(window_intervals=2))


def test_the_examples(tmp_path):
    launch("fit", "examples/learn_field", tmp_path / "rod")
    k = xr.load_dataset(tmp_path / "rod" / "learned.nc").k
    assert distance(k, 1 - 0.6 * np.exp(-(((k.x.values - 0.4) / 0.15) ** 2))) < 0.03
    metrics = launch("fit", "examples/learn_initial_state", tmp_path / "burgers")
    for name, truth in (("a", 1), ("nu", 0.02)):
        error = metrics["standard_errors"][name]
        assert abs(metrics["constants"][name] - truth) < 3 * error < 0.04 * truth


def test_public_burgers_with_noise_in_every_snapshot(shared_data):
    file = loadmat(shared_data / "pysindy" / "burgers.mat")
    u = xr.DataArray(
        noisy(file["usol"].real.T, 0.01), {"t": file["t"].ravel(), "x": file["x"].ravel()}
    )
    learn = {"constants": {"a": 0.7, "b": 0.13}, "learn": ["a", "b", "initial.u"]}
    data = from_snapshots(u, "b*u_xx - a*u*u_x", axes={"x": axis(-8, 8, 256)}, **learn)
    assert fitted(data)[0].constants == pytest.approx({"a": 1, "b": 0.1}, rel=1e-3)
