"""Whole runs of `Direct(discover=…)`: the answer, its checkpoint, its guard and its refusals."""

import numpy as np
import pytest
import torch

import pneusa
from pneusa.discovery import objective
from pneusa.discovery.selection import Formula, Selection
from pneusa.errors import InputError
from pneusa.models import Direct
from pneusa.networks import LocalClosure
from pneusa.problem.extension import extended
from pneusa.problem.posing import pose
from tests.runs import launch
from tests.test_discovery import BURGERS, RING, TIMES, burgers, noisy, seen

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

AXES = {"x": {"range": [0, "2*pi"], "points": 48, "boundary": "periodic"}}


def solved(data, **options):
    return pneusa.solve(data, Direct(discover=True), enable_progress_bar=False, **options)


def proposing(monkeypatch, *formulas):
    """The weak form's verdict is these formulas, each as its weights, price and evidence."""
    made = [
        Formula(weights, dict.fromkeys(weights, 0.1), price=price, evidence=evidence)
        for weights, price, evidence in formulas
    ]
    monkeypatch.setattr(objective, "select", lambda *_: Selection({"u": made}, {"u": 0.0}))


def test_the_discovered_equation_is_the_answer_and_is_stored(tmp_path):
    run, truth = tmp_path / "run", burgers()
    result = solved(seen(tmp_path, {"u": noisy(truth, 0.1)}, axes=AXES, outputs=41), out=run)
    formula = result.metrics["formula"]
    assert formula["fitted_by"] == "solver" and result.metrics["guard"]["kept"]
    assert formula["weights"]["u"].keys() == BURGERS.keys()
    for term, weight in BURGERS.items():
        error = formula["standard_errors"]["u"][term]
        assert abs(formula["weights"]["u"][term] - weight) < 3 * error < 0.05 * abs(weight)
    # The given initial state is 0, so this holds only if the first snapshot took its place.
    assert np.abs(result.solution.u.values - truth[:, ::2]).max() < 0.05

    again = launch("test", run / "config.yaml", tmp_path / "again", f"--ckpt_path={run}")
    assert again["formula"] == formula
    start, later = {"u": 0.5 * np.sin(RING[::2])}, burgers(height=0.5)[-1, ::2]
    typed = pneusa.Simulator(equations=formula["terms"], axes=AXES)
    for simulator in (pneusa.Simulator.from_config(run), typed):
        with torch.no_grad():
            assert simulator(start, [0, 2])["u"][-1].numpy() == pytest.approx(later, abs=5e-3)


def test_a_constant_is_fitted_beside_the_terms_between_walls(tmp_path):
    x = np.linspace(0, np.pi, 64)
    data = seen(
        tmp_path,
        {"u": noisy(burgers(x=x), 0.02)},
        mesh={"x": x},
        equations={"u_t": "nu*u_xx"},
        constants={"nu": 0.5},
        learn=["nu"],
        axes={"x": {"range": [0, "pi"], "points": 24, "boundary": "walls"}},
        boundaries={"u": {"x": {"low": "u = 0", "high": "u = 0"}}},
        initial={"u": "sin(x)"},
        t_train=1.5,
        reference={"path": str(tmp_path / "seen.npz")},
    )
    metrics = solved(data).metrics
    assert metrics["formula"]["weights"]["u"] == pytest.approx({"u*u_x": -1}, rel=0.01)
    assert metrics["constants"] == pytest.approx({"nu": 0.2}, rel=0.01)
    assert metrics["error"]["direct"]["all"] < 0.025 < 0.1 < metrics["error"]["given"]["all"]


def test_many_values_keep_the_weak_weights_and_still_fit_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr(objective, "_MOST_REFINED", 1000)
    monkeypatch.setattr(objective, "_EARLY_VALUES", 500)
    proposing(monkeypatch, (BURGERS, 40, 0))
    result = solved(seen(tmp_path, {"u": noisy(burgers(), 0.05)}, axes=AXES, outputs=41))
    assert result.metrics["formula"]["fitted_by"] == "weak form"
    assert np.abs(result.solution.u.values - burgers()[:, ::2]).max() < 0.03


def test_terms_join_the_equation_of_their_field_whatever_its_key():
    settings = {"axes": AXES, "initial": {"u": 0, "u_t": 0, "v": 0}}
    given = pose(equations={"u_tt": "u_xx", "diff(v - v_xx, t)": 0}, **settings)
    typed = pose(equations={"u_tt": "u_xx - v", "diff(v - v_xx, t)": "u"}, **settings)
    found = extended(given, {"u_t": "-v", "v": "u"})
    assert found.equation.signature() == typed.equation.signature()


def test_a_run_on_pure_noise_says_that_it_found_nothing(tmp_path):
    noise = np.random.default_rng(0).standard_normal((len(TIMES), len(RING)))
    metrics = solved(seen(tmp_path, {"u": noise})).metrics
    assert metrics["formula"]["terms"] == {"u": "0"}
    assert any("only noise" in note for note in metrics["warnings"])


def test_the_solver_decides_between_close_rivals(tmp_path, monkeypatch):
    proposing(monkeypatch, ({"u": -0.3, "u*u_x": -0.9}, 40, 0), (BURGERS, 44, 1))
    data = seen(tmp_path, {"u": noisy(burgers(), 0.05)}, axes=AXES, initial={"u": "sin(x)"})
    metrics = solved(data).metrics
    assert metrics["formula"]["weights"]["u"] == pytest.approx(BURGERS, rel=0.02)
    assert not metrics["formula"]["runners_up"]["u"][0]["fits_as_well"]


@pytest.mark.parametrize("weights", [{"u": 3.0}, {"u**3": 30.0}], ids=["worse", "blows up"])
def test_the_guard_drops_a_harmful_equation(tmp_path, monkeypatch, weights):
    proposing(monkeypatch, (weights, 20, 0))
    data = seen(tmp_path, {"u": burgers()}, initial={"u": "sin(x)"})
    result = solved(data, out=tmp_path / "run")
    assert not result.metrics["guard"]["kept"]
    assert result.solution.u.values[-1] == pytest.approx(np.sin(RING[::3]), abs=1e-5)
    assert pneusa.Simulator.from_config(tmp_path / "run").problem.equation.rates == (0,)


def test_settings_that_do_not_go_with_discovery_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"takes no model\.closure"):
        Direct(discover=True, closure=LocalClosure())
    with pytest.raises(InputError, match=r"Give them as data\.observations"):
        solved(seen(tmp_path, {"u": burgers()}, observations=None))


def test_the_example_finds_its_equation(tmp_path):
    metrics = launch("fit", "examples/learn_equation", tmp_path / "run", "--data.t_end=12")
    expected = dict.fromkeys(("u_xx", "u_xxxx", "u*u_x"), -1)
    assert metrics["formula"]["weights"]["u"] == pytest.approx(expected, rel=0.03)
