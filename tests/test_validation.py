"""The validation loop: what it measures, what it may see, and what TensorBoard is given."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.loggers import Logger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from torch import nn

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.inverse import observed
from pneusa.models import PINN, Direct, NeuSA, PNeuSA
from pneusa.networks import MLP, LocalClosure
from tests.runs import SMALL, launch, write_config
from tests.test_closure import Product
from tests.test_learning_closures import logistic

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

QUICK = SMALL | {"estimate_error": False, "reference": "none", "batch_size": 4}
SINE = QUICK | {"equations": {"u": "nu*u_xx - u*u_x + sin(3*u)"}}
FAMILY = {"initial": {"u": "a*sin(x)"}, "initial_parameters": {"a": [0.5, 1.5]}}


class Record(Logger):
    """Each logged name's values, by step."""

    name = version = "record"

    def __init__(self):
        super().__init__()
        self.values = defaultdict(dict)

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step=None):
        for name, value in metrics.items():
            self.values[name].setdefault(step, value)


def logged(data, model, **trainer):
    record = Record()
    options = {"enable_progress_bar": False, "precision": "64-true", "log_every_n_steps": 1}
    data = data if isinstance(data, Custom) else Custom(**data)
    return pneusa.solve(data, model, logger=record, **options | trainer), dict(record.values)


def last(values):
    return values[max(values)]


def test_tensorboard_gets_curves_pictures_and_a_row_to_compare(tmp_path):
    config = write_config(
        tmp_path / "small.yaml", equations=SINE["equations"], batch_size=2, outputs=7
    )
    metrics = launch("fit", config, tmp_path / "run", "--trainer.max_steps=38")
    events = EventAccumulator(str(tmp_path / "run"), {"images": 0, "scalars": 0}).Reload()
    for tag in ("val_loss", "val_gain"):
        assert [event.step for event in events.Scalars(tag)] == [0, 10, 20, 30, 38]
    assert [event.step for event in events.Images("residual")] == [0, 10, 20, 30, 38]
    gains = [event.value for event in events.Scalars("val_gain")]
    assert gains[0] == 1 and min(gains[1:]) > 10
    assert events.Scalars("learning_rate")[0].value == pytest.approx(0.01 * 0.999**9)
    assert all(
        e.value > 0
        for t in ("loss", "grad_norm", "least_squares/misfit")
        for e in events.Scalars(t)
    )
    assert [e.value for e in events.Scalars("train_loss")] == [
        e.value for e in events.Scalars("val_loss")
    ], "the training state validates"
    chart = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    assert b"^train_loss$" in chart and b"^val_loss$" in chart
    contents = events.PluginTagToContent("hparams")
    row = metadata.parse_session_start_info_plugin_data(contents[metadata.SESSION_START_INFO_TAG])
    assert row.hparams["model"].string_value == "PNeuSA"
    assert row.hparams["data.constants.nu"].number_value == 0.1
    final = {name: events.Scalars(f"_final/{name}")[-1].value for name in ("error", "val_gain")}
    assert final == pytest.approx(
        {"error": metrics["error"]["closure"]["all"], "val_gain": gains[-1]}
    )


def test_tensorboard_shows_the_formula_as_text(tmp_path):
    run = Path(__file__).parent / "stored/release_1_discovery"
    terms = launch("test", run, tmp_path / "run", f"--ckpt_path={run}")["formula"]["terms"]["u"]
    [event] = EventAccumulator(str(tmp_path / "run")).Reload().Tensors("formula/text_summary")
    assert event.tensor_proto.string_val[0].decode() == f"    add to data.equations.u:  {terms}"


def test_the_training_loss_is_the_validation_loss_of_the_training_states():
    def curves(**split):
        states = {"constants": {"nu": 0.1, "a": [1, 0.6]}, "initial": {"u": "a*sin(x)"}}
        model = PNeuSA(closure=Product(0.5), substeps=2)
        return logged(QUICK | states | {"train_states": 1} | split, model, max_steps=2)[1]

    apart, alone = curves(val_states=1), curves()
    assert apart["train_loss"] == alone["val_loss"] != apart["val_loss"]


def test_a_validation_is_of_the_model_that_stopping_there_gives_and_changes_no_training():
    def run(**trainer):
        return logged(SINE, PNeuSA(substeps=2, refresh_every=3), **trainer)

    (watched, curves), (_, stopped) = run(max_steps=6, val_check_interval=2), run(max_steps=4)
    for name in ("val_loss", "val_gain"):
        assert curves[name][4] == stopped[name][4] != curves[name][6]
    unwatched, silent = run(max_steps=6, limit_val_batches=0)
    assert "val_loss" not in silent
    torch.testing.assert_close(
        watched.model.state_dict(), unwatched.model.state_dict(), rtol=0, atol=0
    )


def test_the_gain_and_the_loss_are_those_of_half_the_remainder():
    model = PNeuSA(closure=Product(0.5), substeps=2, learning_rate=1e-12)
    result, curves = logged(QUICK | {"t_end": 1, "outputs": 31}, model, max_steps=1)
    same = Custom(**QUICK | {"t_end": 1, "outputs": 31})
    others = (PNeuSA(0, substeps=2), Direct(substeps=2))
    plain, direct = (logged(same, other)[0].solution.u for other in others)
    wanted = np.linalg.norm(plain - direct) / np.linalg.norm(result.solution.u - direct)
    assert last(curves["val_gain"]) == pytest.approx(wanted, rel=0.02)
    assert last(curves["val_loss"]) == pytest.approx(0.25, rel=0.3)


def test_a_dropped_closure_validates_as_none():
    _, curves = logged(QUICK, PNeuSA(closure=Product(-1.0), substeps=2), max_steps=1)
    assert last(curves["val_gain"]) == 1 == pytest.approx(last(curves["val_loss"]))


def test_validation_sees_no_reference_later_time_or_test_state():
    def curves(amplitudes, **changes):
        states = {"constants": {"nu": 0.1, "a": amplitudes}, "initial": {"u": "a*sin(x)"}}
        data = QUICK | states | {"test_states": 1, "val_states": 1} | changes
        model = PNeuSA(closure=Product(0.5), substeps=2)
        found = logged(data, model, max_steps=2)[1]
        return found["loss"], found["val_loss"], found["val_gain"]

    usual = curves([1, 0.9, 0.8])
    later = {"t_end": 3, "outputs": 31, "reference": {"expressions": {"u": "cos(x)"}}}
    for other, first in zip(curves([1, 0.5, 0.8], **later), usual, strict=True):
        assert other == pytest.approx(first, rel=1e-9)
    loss, val_loss, _ = curves([1, 0.9, 0.6])
    assert loss == usual[0] and last(val_loss) < last(usual[1]) / 2


@pytest.mark.parametrize(
    "model",
    [
        lambda: NeuSA(1.0, closure=Product(0.0), substeps=1, learning_rate=0.1),
        lambda: PINN(
            MLP(),
            learning_rate=1e-6,
            residual_points=64,
            initial_points=32,
            boundary_points=8,
            substeps=1,
        ),
    ],
    ids=["NeuSA", "PINN"],
)
def test_other_models_validate_and_lightnings_validate_agrees(model):
    result, curves = logged(QUICK, model(), max_steps=4)
    assert "val_gain" not in curves
    assert curves["val_loss"][4] < curves["val_loss"][0]
    trainer = Trainer(logger=False, enable_progress_bar=False, precision="64-true")
    [found] = trainer.validate(result.model, datamodule=Custom(**QUICK), verbose=False)
    assert found["val_loss"] == pytest.approx(curves["val_loss"][4])


def noisy(tmp_path, shift=0.0, **changes):
    """u_t = −u from 1, seen 40 times. The four values that are held out are off by `shift`."""
    rng = np.random.default_rng(0)
    t, x = rng.integers(1, 11, 40) / 10, rng.uniform(0, 6, 40)
    settings = {"equations": {"u": "-r*u"}, "constants": {"r": 2}, "learn": ["r"], "t_end": 1}
    settings |= {"axes": SMALL["axes"], "initial": {"u": 1}, "outputs": 3}

    def data(values):
        np.savez(tmp_path / "seen.npz", t=t, x=x, u=values)
        return Custom(**settings, observations={"path": tmp_path / "seen.npz"}, **changes)

    seen = data(np.exp(-t)).observations
    return data(
        np.exp(-t) + shift * np.isin(x, seen.coordinates[0, seen.held_out(0.1, latest=False)])
    )


def test_held_out_observations_validate_and_only_the_final_fit_sees_them(tmp_path):
    result, curves = logged(noisy(tmp_path, 0.003), Direct(step=0.05))
    assert curves["constants/r"] == pytest.approx({0: 2, 1: 1}, rel=1e-5)
    size = np.sqrt(np.mean(noisy(tmp_path, 0.003).observations.values ** 2))
    assert curves["val_loss"][1] == pytest.approx(np.log1p((0.003 / size) ** 2), rel=1e-4)
    assert curves["train_loss"][1] < 1e-9 < curves["train_loss"][0]
    everything, _ = logged(noisy(tmp_path, 0.003, val_fraction=0), Direct(step=0.05))
    assert result.metrics["fit"]["values"] == 40
    assert result.metrics["constants"] == pytest.approx(everything.metrics["constants"], rel=1e-4)
    assert result.metrics["constants"]["r"] < 0.9995
    assert len(curves["least_squares/misfit"]) > 3
    assert last(curves["least_squares/r"]) == result.metrics["constants"]["r"]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"val_states": 1}, r"data\.val_states.*2 initial states"),
        ({"val_fraction": 1}, r"data\.val_fraction must be in \[0, 1\)"),
        ({"val_states": 1, "observations": {"path": "seen.csv"}}, r"Use data\.val_fraction"),
    ],
)
def test_an_impossible_split_is_refused(changes, named):
    with pytest.raises(InputError, match=named):
        Custom(**QUICK | changes)


class Quadratic(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(2))

    def forward(self, features):
        u = features.state["u"]
        return (self.weights[0] * u + self.weights[1] * u**2)[None]


@pytest.mark.parametrize("window", [None, 2])
def test_any_closure_trains_on_all_times_in_80_steps_and_ends_on_all_values(
    tmp_path, monkeypatch, window
):
    misfit, seen = observed.ObservedObjective._misfit, []

    def watched(objective, segments):
        seen.append(
            (segments.starts.max() + segments.time_grid.times[-1], objective._split.weights)
        )
        return misfit(objective, segments)

    monkeypatch.setattr(observed.ObservedObjective, "_misfit", watched)
    model = Direct(closure=Quadratic(), window_intervals=window, step=0.2, learning_rate=0.1)
    result, curves = logged(logistic(tmp_path), model, max_steps=80)
    # Windows hold out the last time, and whole trajectories some values of each.
    assert max(end for end, final in seen if not final) == pytest.approx(0.8 if window else 1)
    assert max(end for end, final in seen if final) == pytest.approx(1)
    assert list(curves["val_loss"]) == [0, 20, 40, 60, 80]
    assert last(curves["val_loss"]) < curves["val_loss"][0] / 5
    assert result.metrics["fit"]["error"]["closure"] < 0.02


def test_the_final_fit_of_any_closure_does_not_reach_a_resumed_run(tmp_path):
    def run(steps, name, checkpoint=None):
        model = Direct(closure=Quadratic(), step=0.2, learning_rate=0.1)
        trainer = Trainer(
            max_steps=steps, logger=False, enable_checkpointing=False, enable_progress_bar=False
        )
        trainer.fit(model, datamodule=logistic(tmp_path), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / name)
        return model.closure.weights

    run(2, "two")
    assert torch.equal(run(4, "resumed", tmp_path / "two"), run(4, "four"))


def test_further_states_validate_a_closure_for_unresolved_scales():
    axes = {"x": SMALL["axes"]["x"] | {"points": 8}}
    data = QUICK | FAMILY | {"axes": axes, "fine_points": 24, "train_states": 2, "outputs": 7}
    model = {"inputs": ["u", "u_x"], "window_intervals": 2, "step": 0.25}
    own, further = (
        logged(data | {"val_states": n}, Direct(closure=LocalClosure(2), **model), max_steps=1)
        for n in (0, 1)
    )
    assert own[0].metrics["fit"] == further[0].metrics["fit"]
    assert last(own[1]["val_loss"]) != last(further[1]["val_loss"])
    assert last(own[1]["val_loss"]) < own[1]["val_loss"][0]


def test_a_closure_that_is_worse_than_none_is_warned_of(tmp_path):
    closure = Quadratic()
    closure.weights.data[0] = -1
    model = Direct(closure=closure, step=0.2, learning_rate=1e-9)
    result, _ = logged(logistic(tmp_path, val_fraction=0), model, max_steps=1)
    assert any("worse than none" in warning for warning in result.metrics["warnings"])
