"""What the first release wrote still opens, scores and resumes as it did."""

import json
from pathlib import Path

import pytest

import pneusa
from tests.runs import launch

STORED = Path(__file__).parent / "stored"
MODELS = ["pneusa", "neusa", "constants", "closure", "pinn"]


def assert_same_scores(found, wanted):
    # Automatic steps, the finer solve's too, may fall elsewhere within their tolerance.
    for method, errors in wanted["error"].items():
        assert found["error"][method] == pytest.approx(errors, rel=1e-3, abs=1e-6), method
    assert found.get("constants", {}) == pytest.approx(wanted.get("constants", {}), rel=1e-7)
    assert found.get("formula", {}).get("terms") == wanted.get("formula", {}).get("terms")
    assert wanted.keys() <= found.keys()


@pytest.mark.parametrize("name", ["format_1", *(f"format_1_{model}" for model in MODELS)])
def test_a_stored_run_scores_as_before(tmp_path, name):
    before = pneusa.load(STORED / name)
    metrics = launch("test", STORED / name, tmp_path / "run", f"--ckpt_path={STORED / name}")
    assert_same_scores(metrics, before.metrics)
    allowed = 1e-6 if name == "format_1_pneusa" else 1e-9
    assert abs(pneusa.load(tmp_path / "run").solution.u - before.solution.u).max() < allowed


@pytest.mark.parametrize("model", MODELS)
def test_a_stored_run_resumes_as_it_did(tmp_path, model):
    run = STORED / f"format_1_{model}"
    metrics = launch("fit", run, tmp_path / "run", f"--ckpt_path={run}", "--trainer.max_steps=5")
    wanted = json.loads((run / "metrics_after_5_steps.json").read_text())
    assert_same_scores(metrics, wanted)
    assert metrics["steps"] == wanted["steps"]
