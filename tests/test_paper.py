"""The paper's deterministic figures, and independent measurements of the same problems."""

import pytest

from pneusa.data import Burgers
from pneusa.evaluation.scores import reference_of
from pneusa.problem.discretisation import Discretisation
from tests.runs import launch

EPSILON_ZERO = ("--model.epsilon=0", "--data.estimate_error=false", "--save_solution=false")


@pytest.mark.parametrize(
    ("modes", "background", "with_torchdyn", "with_rk4"),
    [
        (31, 2.92e-1, 3.37e-2, 3.379e-2),
        (63, 2.30e-2, 1.15e-3, 4.854e-4),
        (101, 1.67e-3, 5.81e-4, 4.965e-4),
    ],
)
def test_klein_gordon_columns(tmp_path, modes, background, with_torchdyn, with_rk4):
    flags = (*EPSILON_ZERO, f"--data.background_modes={modes}")
    error = launch("test", "paper/klein_gordon", tmp_path / "a", *flags, "--model.integrator=rk4")[
        "error"
    ]
    assert error["background"]["all"] == pytest.approx(background, rel=0.01)
    assert error["structured"]["all"] == pytest.approx(with_rk4, rel=0.01)
    pytest.importorskip("torchdyn")
    error = launch("test", "paper/klein_gordon", tmp_path / "b", *flags)["error"]
    assert error["structured"]["all"] == pytest.approx(with_torchdyn, rel=0.01)


def test_burgers_training_window(tmp_path):
    flags = (*EPSILON_ZERO, "--model.integrator=rk4", "--data.t_end=1")
    error = launch("test", "paper/burgers", tmp_path / "run", *flags)["error"]
    assert error["background"]["train"] == pytest.approx(0.0666, rel=0.01)
    assert error["structured"]["train"] == pytest.approx(0.0025, rel=0.01)


def test_wave_errors_and_localisation(tmp_path):
    metrics = launch(
        "test", "paper/wave", tmp_path / "run", *EPSILON_ZERO, "--model.integrator=rk4"
    )
    assert metrics["error"]["background"]["all"] == pytest.approx(0.0223, rel=0.02)
    assert metrics["error"]["structured"]["all"] == pytest.approx(0.0065, rel=0.02)
    assert metrics["diagnostics"]["interface_fraction"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("suffix", ["", "_neusa"])
@pytest.mark.parametrize("task", ["klein_gordon", "burgers", "wave"])
def test_training_changes_the_prediction_of_every_paper_config(tmp_path, task, suffix):
    pytest.importorskip("torchdyn")
    small = [
        "--data.points=33",
        "--data.t_train=0.03",
        "--data.t_end=0.03",
        "--data.estimate_error=false",
    ]
    small += ["--data.background_sharpness=2"] if task == "wave" else ["--data.background_modes=3"]
    runs = [
        launch(
            "fit", f"paper/{task}{suffix}", tmp_path / str(n), *small, f"--trainer.max_steps={n}"
        )
        for n in (1, 3)
    ]
    assert [metrics["steps"] for metrics in runs] == [1, 3]
    first, second = (metrics["error"][metrics["method"]]["all"] for metrics in runs)
    assert first != second


def test_the_same_grid_reference_agrees_with_the_papers():
    """Through the steepening of the fronts, where the steps have to shrink."""
    cases = [
        Burgers(points=48, viscosity=0.05, background_modes=7, t_end=0.6, reference=name)
        for name in ("paper", "same_grid")
    ]
    papers, ours = (reference_of(case, Discretisation(case.problem)) for case in cases)
    assert 0 < papers.misfit(ours.fields).overall() < 1e-7
