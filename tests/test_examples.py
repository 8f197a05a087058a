"""Every example config, and the public reference solutions."""

import json
from pathlib import Path

import pytest

from pneusa import config
from tests.runs import launch

SOLVES = {
    "examples/radiating_wall": [],
    "examples/landau_damping": [],
    "examples/stochastic_allen_cahn": [],
    "examples/turbulence_3d": ["--data.t_end=0.5", *(f"--data.axes.{a}.points=16" for a in "xyz")],
}
EXAMPLES = [
    n
    for n in config.packaged()
    if n.startswith("examples/") and "/learn_" not in n and n not in SOLVES
]


@pytest.mark.parametrize("name", SOLVES)
def test_a_direct_example_is_accurate(tmp_path, name):
    assert launch("test", name, tmp_path / "run", *SOLVES[name])["estimated_error"] < 5e-3


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_is_accurate_and_its_closure_helps(tmp_path, name):
    end = config.read(config.find(name))["data"]["init_args"]["t_end"]
    shorter = (f"--data.t_train={0.3 * end}", f"--data.t_end={0.4 * end}", "--data.outputs=21")
    # Only that example's remainder needs an optimiser.
    steps = ["--trainer.max_steps=3"] * (name == "examples/velocity_model")
    metrics = launch("fit", name, tmp_path / "run", *shorter, *steps)
    assert metrics["error"]["direct"]["all"] < 1e-3
    assert metrics["error"]["structured"]["all"] < metrics["error"]["background"]["all"]
    # The gain can't show this where the grid limits the error.
    assert metrics["guard"]["residual_ratio"] < 0.05
    error = {method: windows["all"] for method, windows in metrics["error"].items()}
    assert error["closure"] < max(1.1 * error["direct"], error["structured"] / 20)


PUBLIC = {
    "allen_cahn": ("AC.mat", "uu", "tt"),
    "kdv": ("KdV.mat", "uu", "tt"),
    "burgers_walls": ("burgers_shock.mat", "usol", "t"),
}


def against_file(shared_data, out, name, *flags):
    file, field, time = PUBLIC[name]
    reference = {
        "path": str(shared_data / file),
        "fields": {"u": field},
        "coords": {"x": "x", "t": time},
    }
    return launch(
        "test",
        f"examples/{name}",
        out,
        "--model.epsilon=0",
        f"--data.reference={json.dumps(reference)}",
        *flags,
    )


@pytest.mark.parametrize("name", PUBLIC)
def test_public_solution(shared_data, tmp_path, name):
    metrics = against_file(shared_data, tmp_path / "run", name, "--data.estimate_error=false")
    error = {method: windows["all"] for method, windows in metrics["error"].items()}
    assert metrics["reference"] == "file"
    assert error["direct"] < 1e-4
    assert error["structured"] < error["background"] / 3


def test_wrong_coefficient_shows(shared_data, tmp_path):
    flags = ("--data.constants.b=0.003", "--data.estimate_error=false", "--model.step=0.002")
    assert (
        against_file(shared_data, tmp_path / "run", "kdv", *flags)["error"]["direct"]["all"] > 0.1
    )


@pytest.mark.parametrize(("points", "step"), [(48, 0.001), (128, 0.005)])
def test_estimate_is_near_the_error_against_public_data(shared_data, tmp_path, points, step):
    flags = (f"--data.axes.x.points={points}", f"--model.step={step}")
    metrics = against_file(shared_data, tmp_path / "run", "kdv", *flags)
    assert 0.5 < metrics["estimated_error"] / metrics["error"]["structured"]["all"] < 2


def test_tutorial_says_what_its_config_does(tmp_path):
    page = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")
    (tmp_path / "pendulums.yaml").write_text(page.split("```yaml")[1].split("```")[0])
    metrics = launch("fit", tmp_path / "pendulums.yaml", tmp_path / "run", "--trainer.max_steps=3")
    assert metrics["advice"]["limited_by"] == "background"
    assert min(metrics["gain"].values()) > 3
