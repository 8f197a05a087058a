"""What a user of Lightning expects: callbacks, optimisers, schedulers and flags on resuming."""

import json

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import pneusa
from pneusa import progress
from pneusa.app import run
from pneusa.errors import InputError
from pneusa.models import PNeuSA
from tests.runs import launch, write_config
from tests.test_closure import Product
from tests.test_validation import FAMILY, QUICK, logged

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")


class Untrained(Product):
    def __init__(self):
        super().__init__(0.0)


@pytest.fixture
def config(tmp_path):
    model = {"closure": {"class_path": "tests.test_habits.Untrained"}, "learning_rate": 0.2}
    trainer = {"log_every_n_steps": 1, "precision": "64-true"}
    return write_config(tmp_path / "small.yaml", model | {"substeps": 1}, trainer, **QUICK)


def curve(folder, tag):
    return {e.step: e.value for e in EventAccumulator(str(folder)).Reload().Scalars(tag)}


def saved(folder, name="last"):
    return torch.load(folder / f"checkpoints/{name}.ckpt", weights_only=True)


def callback(name, **arguments):
    return f"--trainer.callbacks+={json.dumps({'class_path': name, 'init_args': arguments})}"


def test_early_stopping_ends_the_run_and_the_best_checkpoint_scores_what_was_logged(
    config, tmp_path
):
    # Adam's momentum carries the weight past 1, where the gain is highest.
    flags = (
        callback("EarlyStopping", monitor="val_gain", mode="max", patience=2),
        "--trainer.max_steps=500",
        "--trainer.val_check_interval=2",
        "--data.t_end=1",
        "--data.outputs=21",
        "--data.reference=null",
    )
    first = tmp_path / "run"
    metrics = launch("fit", config, first, *flags, "--ckpt_path=best")
    gains = curve(first, "val_gain")
    best = max(gains, key=gains.get)
    assert metrics["steps"] == best == max(gains) - 4 == saved(first)["global_step"] - 4
    assert metrics["gain"]["all"] == pytest.approx(gains[best], rel=0.05)
    again = launch("test", first, tmp_path / "best", "--ckpt_path=best")
    assert again["error"] == metrics["error"]
    assert (
        launch("test", first, tmp_path / "last", f"--ckpt_path={first}")["gain"]["all"]
        < gains[best] / 2
    )
    weight = pneusa.Simulator.from_config(first).closure.weight
    assert weight == saved(first, "best")["state_dict"]["closure.weight"]


def test_a_monitored_checkpoint_holds_its_least_squares_and_resumes_as_if_unbroken(tmp_path):
    config = write_config(
        tmp_path / "sine.yaml", **QUICK | {"equations": {"u": "nu*u_xx + sin(3*u)"}}
    )
    flags = (
        "--trainer.max_steps=6",
        "--trainer.val_check_interval=2",
        "--trainer.precision=64-true",
    )
    keep = callback("ModelCheckpoint", monitor="val_loss", save_top_k=-1, filename="{step}")
    whole, early = tmp_path / "whole", f"--ckpt_path={tmp_path}/whole/checkpoints/step=2.ckpt"
    launch("fit", config, whole, *flags, keep)
    losses = curve(whole, "val_loss")
    assert saved(whole, "best")["global_step"] == min(losses, key=losses.get)
    tested = launch("test", config, tmp_path / "early", *flags, early)
    assert tested["guard"]["residual_ratio"] ** 2 == pytest.approx(losses[2], rel=1e-5)
    assert not tested["warnings"]
    launch("fit", config, tmp_path / "resumed", *flags, early)
    resumed = saved(tmp_path / "resumed")["state_dict"]
    torch.testing.assert_close(resumed, saved(whole)["state_dict"], rtol=0, atol=0)
    assert curve(tmp_path / "resumed", "val_loss").items() >= {(4, losses[4]), (6, losses[6])}


def test_lbfgs_finds_the_weight_in_two_steps_and_resumes(config, tmp_path):
    flags = (
        "--optimizer=LBFGS",
        "--optimizer.line_search_fn=strong_wolfe",
        "--trainer.max_steps=1",
    )
    launch("fit", config, tmp_path / "one", *flags)
    launch(
        "fit",
        tmp_path / "one",
        tmp_path / "two",
        f"--ckpt_path={tmp_path}/one",
        "--trainer.max_steps=2",
    )
    two = saved(tmp_path / "two")
    assert two["state_dict"]["closure.weight"] == pytest.approx(1, abs=1e-3)
    assert two["optimizer_states"][0]["param_groups"][0]["line_search_fn"] == "strong_wolfe"


def test_a_scheduler_steps_with_the_optimiser_and_a_plateau_with_validation(config, tmp_path):
    launch("fit", config, tmp_path / "a", "--lr_scheduler=StepLR", "--lr_scheduler.step_size=2")
    assert [*curve(tmp_path / "a", "learning_rate").values()] == pytest.approx(
        [0.2, 0.2, 0.02, 0.02, 0.002]
    )
    plateau = {"monitor": "val_gain", "patience": 0, "factor": 0.5}
    scheduler = json.dumps(
        {"class_path": "lightning.pytorch.cli.ReduceLROnPlateau", "init_args": plateau}
    )
    flags = ("--optimizer=SGD", "--optimizer.lr=0.01", "--trainer.val_check_interval=2")
    launch("fit", config, tmp_path / "b", f"--lr_scheduler={scheduler}", *flags)
    assert [*curve(tmp_path / "b", "learning_rate").values()] == pytest.approx([0.01] * 4 + [0.005])


def test_flags_change_a_resumed_run(config, tmp_path):
    launch("fit", config, tmp_path / "first", "--trainer.max_steps=2")
    resume = f"--ckpt_path={tmp_path}/first"
    launch(
        "fit", config, tmp_path / "a", resume, "--model.learning_rate=0.05", "--model.lr_decay=0.5"
    )
    wanted = {step: 0.05 * 0.5**step for step in (2, 3, 4)}
    assert curve(tmp_path / "a", "learning_rate") == pytest.approx(wanted)
    assert saved(tmp_path / "a")["optimizer_states"][0]["state"][0]["step"] == 5
    launch("fit", config, tmp_path / "b", resume, "--optimizer=RMSprop", "--optimizer.lr=0.003")
    assert curve(tmp_path / "b", "learning_rate") == pytest.approx(dict.fromkeys(wanted, 0.003))
    assert saved(tmp_path / "b")["optimizer_states"][0]["state"][0]["step"] == 3


@pytest.mark.parametrize(
    ("command", "flags", "named"),
    [
        ("fit", [callback("EarlyStopping", monitor="val_error")], "val_error.*val_gain"),
        ("fit", [callback("ModelCheckpoint", monitor="val_error")], "val_error.*val_gain"),
        ("fit", ["--optimizer=SGD", "--optimizer.lr=-1"], "optimizer: Invalid learning rate"),
        ("fit", ["--lr_scheduler=StepLR"], "step_size"),
        ("fit", ["--ckpt_path=best", "--trainer.limit_val_batches=0"], "best needs"),
        ("fit", ["--trainer.val_check_interval=0"], "limit_val_batches"),
        ("test", ["--ckpt_path=best"], r"best\.ckpt does not exist"),
    ],
)
def test_a_habit_gone_wrong_gets_a_short_error(config, tmp_path, command, flags, named):
    with pytest.raises(InputError, match=named):
        launch(command, config, tmp_path / "run", *flags)


def test_a_log_file_gets_lines_and_the_profile(config, tmp_path, capsys, caplog, monkeypatch):
    monkeypatch.setattr(
        "logging.Logger.callHandlers", lambda _, record: caplog.handler.emit(record)
    )
    flags = ("--trainer.profiler=simple", "--trainer.max_steps=20", "--save_figures=false")
    run(["fit", f"--config={config}", f"--out={tmp_path}/run", *flags])
    out, errors = capsys.readouterr()
    assert "\r" not in out + errors
    assert [line[:14] for line in out.splitlines() if "val_gain" in line] == [
        "step 10 of 20:",
        "step 20 of 20:",
    ]
    assert "validation_step" in caplog.text
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", -1)
    assert list(progress.progress([4, 5], "solve")) == [4, 5]
    assert capsys.readouterr().err == "solve: 0 of 2\nsolve: 1 of 2\n"


@pytest.mark.parametrize("limit", [1, 0.5])
def test_states_that_a_limit_leaves_out_are_counted(monkeypatch, limit):
    monkeypatch.setattr("pneusa.data.module._TEST_POINTS", 2 * 48)
    result, _ = logged(
        QUICK | FAMILY | {"test_states": 3}, PNeuSA(0, substeps=1), limit_test_batches=limit
    )
    assert result.solution.sizes["sample"] == 2
    assert any("Only 2 of 3" in warning for warning in result.metrics["warnings"])


@pytest.mark.parametrize(
    ("trainer", "steps"),
    [
        ({"max_epochs": 2, "limit_train_batches": 2}, [0, 4]),
        ({"max_steps": 3, "accumulate_grad_batches": 2, "val_check_interval": 4}, [0, 2, 3]),
        ({"max_steps": 4, "val_check_interval": 0.5, "num_sanity_val_steps": 0}, [2, 4]),
    ],
)
def test_validation_keeps_its_pace_and_comes_at_the_end(trainer, steps):
    assert (
        list(logged(QUICK, PNeuSA(closure=Untrained(), substeps=1), **trainer)[1]["val_loss"])
        == steps
    )
