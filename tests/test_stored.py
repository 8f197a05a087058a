"""What a release wrote still opens, scores and resumes as it did.

`format_1*` are the first runs in format 1, and `release_1_*` the last, which have more keys.
SIGTERM ended `release_1_stopped` in its third step; its metrics are of the same run, unbroken.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pneusa
from pneusa.app.cli import main
from tests.runs import QUIET, launch

STORED = Path(__file__).parent / "stored"
MODELS = ["pneusa", "neusa", "constants", "closure", "pinn"]
FITS = [f"release_1_{name}" for name in ("field", "initial", "discovery", "constants")]
TRAINED = [*(f"format_1_{model}" for model in MODELS), "release_1_walls", "release_1_closure"]


def assert_same_scores(found, wanted):
    # Automatic steps, the finer solve's too, may fall elsewhere within their tolerance, and
    # least squares may end anywhere below it.
    for method, errors in wanted["error"].items():
        assert found["error"][method] == pytest.approx(errors, rel=1e-3, abs=3e-6), method
    assert found.get("constants", {}) == pytest.approx(wanted.get("constants", {}), rel=1e-7)
    assert found.get("formula", {}).get("terms") == wanted.get("formula", {}).get("terms")
    assert wanted.keys() <= found.keys()


@pytest.mark.parametrize("name", ["format_1", "release_1_poisson", *TRAINED, *FITS])
def test_a_stored_run_scores_as_before(tmp_path, name):
    before = pneusa.load(STORED / name)
    metrics = launch("test", STORED / name, tmp_path / "run", f"--ckpt_path={STORED / name}")
    assert_same_scores(metrics, before.metrics)
    allowed = 1e-6 if name == "format_1_pneusa" or name.startswith("release") else 1e-9
    assert abs(pneusa.load(tmp_path / "run").solution.u - before.solution.u).max() < allowed
    if (learned := STORED / name / "learned.nc").exists():
        stored, again = map(xr.load_dataset, (learned, tmp_path / "run/learned.nc"))
        xr.testing.assert_allclose(again[list(stored)], stored)


@pytest.mark.parametrize("name", [*TRAINED, "release_1_stopped"])
def test_a_stored_run_resumes_as_it_did(tmp_path, name):
    run = STORED / name
    metrics = launch("fit", run, tmp_path / "run", f"--ckpt_path={run}", "--trainer.max_steps=5")
    wanted = json.loads((run / "metrics_after_5_steps.json").read_text())
    assert_same_scores(metrics, wanted)
    assert metrics["steps"] == wanted["steps"]


@pytest.mark.parametrize("name", FITS)
def test_a_stored_fit_goes_on_to_the_same_answer(tmp_path, name):
    before = pneusa.load(STORED / name)
    launch("fit", STORED / name, tmp_path / "run", f"--ckpt_path={STORED / name}")
    # The observations' noise is 2e-3.
    assert abs(pneusa.load(tmp_path / "run").solution.u - before.solution.u).max() < 2e-3


@pytest.mark.parametrize(
    "name", [*FITS, "release_1_walls", "release_1_closure", "release_1_poisson"]
)
def test_a_stored_run_is_a_simulator_with_what_it_learned(name):
    wanted = pneusa.load(STORED / name).solution.u
    simulator = pneusa.Simulator.from_config(STORED / name)
    found = simulator(simulator.initial_state(), wanted.t.values)["u"][0].detach()
    np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_a_stored_field_is_read_as_a_coefficient():
    run = STORED / "release_1_field"
    wanted = pneusa.load(run).solution.u
    simulator = pneusa.Simulator(
        equations={"u": "-k*u"},
        coefficients={"k": {"path": run / "learned.nc"}},
        axes={"x": {"range": [0, "2*pi"], "points": 16, "boundary": "periodic"}},
    )
    found = simulator({"u": wanted.values[0]}, wanted.t.values)["u"]
    np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_a_stored_data_set_is_made_again_from_its_config(tmp_path):
    run = STORED / "release_1_data_set"
    assert main(["simulate", f"--config={run}", f"--out={tmp_path / 'run'}", *QUIET]) == 0
    before, again = pneusa.load(run), pneusa.load(tmp_path / "run")
    xr.testing.assert_allclose(again.solution[["u"]], before.solution, atol=1e-6)
    assert again.metrics["states"] == before.metrics["states"] == 3


def test_a_stored_study_is_reported_and_runs_only_its_missing_cell(tmp_path):
    folder = shutil.copytree(STORED / "release_1_study", tmp_path / "study")
    assert main(["report", str(folder)]) == 0
    kept, lost = sorted(folder.glob("cells/*/run"))
    written, wanted = ((run / "metrics.json").read_text() for run in (kept, lost))
    shutil.rmtree(lost)
    config = STORED / "release_1_study.yaml"
    assert main(["study", f"--config={config}", f"--out={folder}", "--jobs=0"]) == 0
    assert sorted(folder.glob("cells/*/run")) == [kept, lost]
    assert (kept / "metrics.json").read_text() == written
    found = json.loads((lost / "metrics.json").read_text())["error"]["structured"]
    assert found == pytest.approx(json.loads(wanted)["error"]["structured"], rel=1e-2)
