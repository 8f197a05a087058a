"""`pneusa simulate`: plain solves, data sets and animations."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import yaml
from PIL import Image

from pneusa.app import run, simulation
from pneusa.errors import BlowUpError, InputError
from tests.runs import launch, metrics_of, write_config
from tests.solving import axis

HEAT = {
    "equations": {"u_t": "nu*u_xx"},
    "constants": {"nu": {"uniform": [0.01, 0.1]}},
    "axes": {"x": axis()},
    "initial": {"u": "noise(0.8)"},
    "t_end": "pi/2",
    "outputs": 6,
    "train_states": 7,
}


@pytest.fixture
def solved(tmp_path):
    def solved(*flags, out="run", **data):
        config = tmp_path / "config.yaml"
        contents = {"data": {"class_path": "pneusa.data.Custom", "init_args": HEAT | data}}
        config.write_text(yaml.safe_dump(contents))
        given = ["--config", str(config), "--out", str(tmp_path / out), "--save_figures=false"]
        return xr.load_dataset(run(["simulate", *given, *flags]) / "solution.nc")

    return solved


def exact_heat(data):
    k = np.fft.rfftfreq(32, 1 / 32)
    decay = np.exp(-data.nu.values[:, None, None] * data.t.values[:, None] * k**2)
    return np.fft.irfft(np.fft.rfft(data.u[:, :1].values) * decay)


def test_a_data_set_holds_each_states_solution_and_constant(solved, tmp_path):
    data = solved()
    assert data.u.dims == ("sample", "t", "x")
    assert len(set(data.nu.values)) == 7
    assert ((data.nu >= 0.01) & (data.nu <= 0.1)).all()
    np.testing.assert_allclose(data.u, exact_heat(data), atol=1e-5)
    assert metrics_of(tmp_path / "run")["states"] == 7


def test_batches_and_the_number_of_states_change_nothing(solved, monkeypatch):
    whole = solved(train_states=9)
    monkeypatch.setattr(simulation, "_BATCH_VALUES", ((3 * 32, 2**24),) * 2)
    xr.testing.assert_allclose(solved(out="batched"), whole.isel(sample=slice(7)), atol=1e-5)


def test_the_runs_config_repeats_it(solved, tmp_path):
    first = solved("--data.family_seed", "3", "--trainer.precision", "64-true")
    flags = ["--config", str(tmp_path / "run"), "--out", str(tmp_path / "again")]
    again = xr.load_dataset(run(["simulate", *flags]) / "solution.nc")
    xr.testing.assert_identical(first, again)
    assert first.u.dtype == np.float64
    assert not np.allclose(first.nu, solved(out="other").nu)


def test_drawn_coefficients_are_stored_and_are_those_that_were_used(solved):
    changes = {"coefficients": {"r": "0.3*noise(1)", "c": "1 + 0*x"}, "constants": {}}
    data = solved(equations={"u_t": "c*r*u"}, initial={"u": 1}, **changes)
    assert data.r.dims == ("sample", "x")
    assert "c" not in data
    np.testing.assert_allclose(data.u, np.exp(data.r * data.t).transpose(*data.u.dims), rtol=1e-5)


def test_listed_constants_and_a_complex_field(solved):
    changes = {"constants": {"a": [0.5, 1, 2]}, "train_states": 3, "initial": {"u": "exp(1j*x)"}}
    data = solved(equations={"u_t": "1j*a*u_xx"}, **changes)
    exact = np.exp(1j * (data.x - data.a * data.t)).transpose(*data.u.dims)
    np.testing.assert_allclose(data.u, exact, atol=1e-5)


@pytest.mark.parametrize("axes", [{"x": axis()}, {"x": axis(points=16), "y": axis(points=16)}])
def test_an_animation_has_a_frame_for_each_output(solved, tmp_path, axes):
    solved("--animate", "true", train_states=1, axes=axes, initial={"u": "sin(2*x)"})
    assert Image.open(tmp_path / "run/figures/fields.gif").n_frames == 6


def test_a_scored_run_is_animated_too(tmp_path):
    config = write_config(tmp_path / "config.yaml", {"epsilon": 0}, outputs=4)
    launch("test", config, tmp_path / "run", "--animate=true")
    assert Image.open(tmp_path / "run/figures/fields.gif").n_frames == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model.epsilon", "1"], "no use for --model.epsilon"),
        (["--data.reference", "none"], "no use for --data.reference"),
        (["--seed_everything", "1"], "family_seed"),
        (["--animate", "maybe"], "true or false"),
        (["--data.t_ned", "1"], "t_end"),
        (["--trainer.precision", "16-mixed"], "32-true"),
    ],
)
def test_a_bad_flag_is_named_and_leaves_nothing(solved, tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        solved(*flags)
    assert not (tmp_path / "run").exists()


def test_a_blow_up_leaves_no_solution(solved, tmp_path):
    with pytest.raises(BlowUpError, match=r"All 7 states failed.*near t = (1|0\.99)"):
        solved(equations={"u_t": "u^2 + 0*nu"}, initial={"u": 1})
    assert not list(tmp_path.glob("run/*.nc"))


def test_it_loads_no_lightning(tmp_path):
    script = (
        "import sys; from pneusa.app.cli import main; main(); assert 'lightning' not in sys.modules"
    )
    flags = ["--config", "examples/kdv", "--data.t_end", "0.01", "--out", str(tmp_path / "run")]
    subprocess.run([sys.executable, "-c", script, "simulate", *flags], check=True)
    assert (tmp_path / "run/figures/fields.png").is_file()
