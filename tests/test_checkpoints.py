"""Checkpoints, resuming, and several devices."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning import Trainer

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.models import Direct, PNeuSA
from tests.runs import QUIET, SMALL, launch, metrics_of, write_config
from tests.test_habits import curve

MAIN = Path(__file__).parents[1] / "main.py"
MODEL = {"refresh_every": 3}
SINE = {"u": "nu*u_xx - u*u_x + sin(3*u)"}


def weights(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state_dict"]


def in_new_process(*arguments, cwd):
    command = [sys.executable, MAIN, *arguments, *QUIET]
    return subprocess.run(
        command, cwd=cwd, capture_output=True, text=True, timeout=300, check=False
    )


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    launch(
        "fit", write_config(folder / "small.yaml", MODEL, {"precision": "64-true"}), folder / "run"
    )
    return folder / "run"


def test_fresh_process_in_another_folder_gives_the_same_metrics(first, tmp_path):
    done = in_new_process(
        "test", "--ckpt_path", first / "checkpoints/last.ckpt", "--out", "again", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    before, after = metrics_of(first), metrics_of(tmp_path / "again")
    assert all(before[key] == after[key] for key in ("error", "gain", "guard", "diagnostics"))


def test_five_steps_and_five_resumed_equal_ten(first, tmp_path):
    config, ten = first / "config.yaml", "--trainer.max_steps=10"
    whole = launch("fit", config, tmp_path / "whole", ten)
    resumed = launch("fit", config, tmp_path / "resumed", ten, f"--ckpt_path={first}")
    torch.testing.assert_close(
        weights(tmp_path / "resumed"), weights(tmp_path / "whole"), rtol=0, atol=0
    )
    assert resumed["error"] == whole["error"]
    assert not torch.equal(
        weights(first)["closure.readout"], weights(tmp_path / "whole")["closure.readout"]
    )


def test_spread_units_stay_as_they_are_through_training_and_resuming(tmp_path):
    config = write_config(tmp_path / "sine.yaml", MODEL, equations=SINE)
    launch("fit", config, tmp_path / "two", "--trainer.max_steps=2")
    launch("fit", config, tmp_path / "resumed", f"--ckpt_path={tmp_path / 'two'}")
    launch("fit", config, tmp_path / "five")
    two, five = weights(tmp_path / "two"), weights(tmp_path / "five")
    torch.testing.assert_close(weights(tmp_path / "resumed"), five, rtol=0, atol=0)
    assert torch.equal(two["closure.first.weight"], five["closure.first.weight"])
    assert not torch.equal(two["closure.second.weight"], five["closure.second.weight"])


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--data.constants.nu=0.2"], r"(?s)equation.*0\.1\*u_xx.*0\.2\*u_xx"),
        (["--model.closure=LocalClosure", "--model.closure.width=5"], r"shape: closure\.\w+ is \("),
        (["--model.closure=SpectralMLP"], r"(?s)network.*LocalClosure.*SpectralMLP"),
    ],
)
def test_checkpoint_of_something_else_is_refused(first, tmp_path, flags, named):
    with pytest.raises(InputError, match=named):
        launch("test", first / "config.yaml", tmp_path / "run", f"--ckpt_path={first}", *flags)
    assert not (tmp_path / "run").exists()


def test_flags_win_over_the_checkpoint(first, tmp_path):
    config, checkpoint = first / "config.yaml", f"--ckpt_path={first}"
    assert (
        "closure"
        not in launch("test", config, tmp_path / "a", checkpoint, "--model.epsilon=0")["error"]
    )
    halved = launch("test", config, tmp_path / "b", checkpoint, "--model.epsilon=0.5")
    assert halved["gain"]["all"] == pytest.approx(2, rel=0.2)


def test_untrained_closure_is_refused_with_both_ways_out(first, tmp_path):
    with pytest.raises(InputError, match=r"--ckpt_path.*--model.epsilon 0"):
        launch("test", first / "config.yaml", tmp_path / "run")


def test_pickled_code_in_a_checkpoint_is_not_loaded(first, tmp_path):
    torch.save({"pneusa": {"format": 1}, "code": Path("x")}, tmp_path / "odd.ckpt")
    with pytest.raises(InputError, match="not pneusa's"):
        launch("test", first / "config.yaml", tmp_path / "run", f"--ckpt_path={tmp_path}/odd.ckpt")


def test_two_processes_share_windows_and_states_and_agree_with_one(tmp_path):
    family = {
        "equations": SINE,
        "initial": {"u": "a*sin(x)"},
        "initial_parameters": {"a": [0.7, 1.2]},
        "train_states": 3,
        "val_states": 1,
    }
    config = write_config(
        tmp_path / "small.yaml", MODEL, {"precision": "64-true"}, **family, batch_size=2
    )
    launch("fit", config, tmp_path / "one")
    done = in_new_process(
        "fit", "--config", config, "--trainer.devices=2", "--trainer.accelerator=cpu", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    [two] = (tmp_path / "runs").iterdir()
    # The readout's least squares magnifies rounding, in directions that the errors don't see.
    torch.testing.assert_close(weights(two), weights(tmp_path / "one"), rtol=1e-4, atol=1e-4)
    shared, alone = metrics_of(two), metrics_of(tmp_path / "one")
    for method in ("structured", "closure"):
        errors = (m["samples"]["error"][method]["all"] for m in (shared, alone))
        assert next(errors) == pytest.approx(next(errors), rel=1e-5)
    assert shared["guard"]["residual_ratio"] == pytest.approx(
        alone["guard"]["residual_ratio"], rel=1e-5
    )
    for tag in ("loss", "val_loss", "val_gain"):
        assert curve(two, tag) == pytest.approx(curve(tmp_path / "one", tag), rel=1e-4)
    assert shared["devices"] == 2


def test_one_whole_trajectory_is_not_trained_twice(tmp_path):
    config = write_config(tmp_path / "small.yaml", {"window": None})
    with pytest.raises(InputError, match="2 devices can't share 1"):
        launch("fit", config, tmp_path / "run", "--trainer.devices=2", "--trainer.accelerator=cpu")


@pytest.mark.parametrize("model", [PNeuSA(0), Direct()], ids=["epsilon 0", "direct"])
def test_plain_trainer_says_when_there_is_nothing_to_train(model):
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer, data = Trainer(max_steps=3, **options), Custom(**SMALL)
    with pytest.warns(pneusa.PneusaWarning, match="nothing to train"):
        trainer.fit(model, datamodule=data)
    assert 0 < trainer.test(model, datamodule=data, verbose=False)[0]["error"] < 0.1
