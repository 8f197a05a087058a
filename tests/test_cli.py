"""The command line, configs as people save them, and the run folder."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import pneusa
from pneusa import config
from pneusa.app.cli import main
from pneusa.data import Custom
from pneusa.models import PNeuSA
from tests.runs import QUIET, SMALL, launch, write_config


def test_help_needs_no_torch():
    code = "import sys, pneusa.app.cli as c; c.main(['--help']); sys.exit('torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "paper/wave" in done.stdout


@pytest.mark.parametrize(
    ("kernel", "given", "expected"),
    [
        ("always [madvise] never", None, "1"),
        ("always [madvise] never", "0", "0"),
        ("always madvise [never]", None, None),
        (None, None, None),
    ],
)
def test_the_command_asks_for_huge_pages_where_the_kernel_offers_them(
    tmp_path, monkeypatch, kernel, given, expected
):
    if kernel:
        (tmp_path / "enabled").write_text(kernel)
    monkeypatch.setattr("pneusa.app.cli._HUGE_PAGES", tmp_path / "enabled")
    monkeypatch.setattr(os, "environ", {"THP_MEM_ALLOC_ENABLE": given} if given else {})
    monkeypatch.setattr(sys, "argv", ["pneusa", "fit"])
    monkeypatch.setattr("pneusa.app.cli._exit_code", lambda _: 0)
    main(["fit"])
    assert os.environ.get("THP_MEM_ALLOC_ENABLE") == given, "a caller's process is left alone"
    main()
    assert os.environ.get("THP_MEM_ALLOC_ENABLE") == expected


def test_run_folder_is_whole_and_repeats_from_another_directory(tmp_path, monkeypatch, capsys):
    x = np.arange(48) * np.pi / 24
    np.save(tmp_path / "u0.npy", np.sin(x))
    path, run = (
        write_config(tmp_path / "small.yaml", initial={"u": {"path": "u0.npy"}}),
        tmp_path / "run",
    )
    assert (
        main(["fit", "--config", str(path), "--out", str(run), "--trainer.log_every_n_steps", "1"])
        == 0
    )
    assert capsys.readouterr().out.strip().endswith(str(run))
    for name in ("figures/fields.png", "figures/error.png", "checkpoints/last.ckpt"):
        assert (run / name).stat().st_size > 1000
    tags = EventAccumulator(str(run)).Reload().Tags()
    assert {"loss", "gain/extrapolation", "error/direct/all"} <= set(tags["scalars"])
    assert set(tags["images"]) == {"fields", "error", "residual"}
    result = pneusa.load(run)
    assert result.solution.u.dims == ("t", "x")
    np.testing.assert_allclose(result.solution.u[0], np.sin(x), atol=1e-6)
    drawn = np.genfromtxt(run / "figures/fields.csv", delimiter=",", names=True)[-48:]
    np.testing.assert_allclose(drawn["prediction"], result.solution.u[-1], atol=1e-9)
    np.testing.assert_allclose(drawn["error"], drawn["prediction"] - drawn["reference"], atol=1e-9)
    assert drawn["t"] == pytest.approx(1.5) and drawn["x"] == pytest.approx(x)
    monkeypatch.chdir(tmp_path.parent)
    assert (
        launch("fit", run / "config.yaml", tmp_path / "again")["error"] == result.metrics["error"]
    )
    assert main(["fit", "--config", str(path), "--out", str(run)]) == 2
    assert pneusa.load(run).metrics == result.metrics


def test_a_file_that_is_named_bare_is_relative_to_the_config(tmp_path, monkeypatch):
    times, x = np.linspace(0, 1.5, 16)[:, None], np.arange(48) * np.pi / 24
    heat = {"equations": {"u": "nu*u_xx"}, "initial": {"u": "sin(x)"}, "reference": "u.npy"}
    for folder, rate in ((tmp_path / "project", 0.1), (tmp_path, 5)):
        folder.mkdir(exist_ok=True)
        np.save(folder / "u.npy", np.exp(-rate * times) * np.sin(x))
    monkeypatch.chdir(tmp_path)
    path = write_config(tmp_path / "project/heat.yaml", model_class="Direct", **heat)
    assert launch("test", path, tmp_path / "run")["error"]["direct"]["all"] < 1e-5
    by_flag = launch("test", path, tmp_path / "flag", "--data.reference=u.npy")
    assert by_flag["error"]["direct"]["all"] > 1


@pytest.mark.parametrize("initial", ["sin(x)", Path("u0.npy"), {"path": "u0.npy"}], ids=str)
def test_run_started_from_python_saves_a_config_that_repeats_it(tmp_path, monkeypatch, initial):
    monkeypatch.chdir(tmp_path)
    np.save("u0.npy", np.sin(np.arange(48) * np.pi / 24))
    data = Custom(**SMALL | {"initial": {"u": initial}})
    result = pneusa.solve(data, PNeuSA(0, step=0.03), out=tmp_path / "run")
    assert launch("test", tmp_path / "run", tmp_path / "again")["error"] == result.metrics["error"]


def test_uneven_outputs_are_at_their_times_and_a_complex_field_stays_complex():
    plane_wave = {"equations": {"u": "1j*u_xx + 1j*abs(u)^2*u"}, "initial": {"u": "exp(2j*x)"}}
    data = Custom(**SMALL | plane_wave | {"t_end": 1, "outputs": [0.013, 0.4, 1]})
    solution = pneusa.solve(data, PNeuSA(0), precision="64-true").solution
    assert solution.t.values.tolist() == [0.013, 0.4, 1]
    assert abs(solution.u - np.exp(1j * (2 * solution.x - 3 * solution.t))).max() < 1e-5


def test_another_model_by_flag_takes_its_own_defaults(tmp_path):
    flags = ("--model=NeuSA", "--trainer.max_steps=1")
    launch("fit", write_config(tmp_path / "small.yaml", {"epsilon": 0.7}), tmp_path / "run", *flags)
    saved = config.read(tmp_path / "run/config.yaml")["model"]["init_args"]
    assert (saved["epsilon"], saved["window"], saved["substeps"]) == (0.1, None, 2)


def test_nested_flag_changes_one_key_and_keeps_the_others(tmp_path):
    flags = (
        "--model.epsilon",
        "0",
        "--data.axes.x.points",
        "32",
        "--data.equations.u",
        "-u*u_x + nu*u_xx",
    )
    launch("test", write_config(tmp_path / "small.yaml"), tmp_path / "run", *flags)
    assert pneusa.load(tmp_path / "run").solution.sizes["x"] == 32


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--model.epsilon -1", "model.epsilon"),
        ("--model.epsilon abc", "model.epsilon"),
        ("--data.background_modes 49", "48 points"),
        ("--data.backgroundmodes 5", "Did you mean 'background_modes'"),
        ("--data.equations null", "data.equations must be a mapping"),
        ("--data.equations {}", "data.equations is empty"),
        ("--trainer.max_step 5", "Did you mean 'trainer.max_steps'"),
        ("--t_end 2", "Did you mean 'data.t_end'"),
        ("--data.constants.Nu 0.5", "Nu is used nowhere. Did you mean 'nu'"),
        ("--data.definitions.source sin(x)", "source is used nowhere"),
        ("--model pneusa.models.direct", "Did you mean 'Direct'"),
        ("--trainer.precision double", "Use 32-true or 64-true"),
        ("--data.reference.path nowhere.mat", "nowhere.mat"),
        ("--ckpt_path nowhere.ckpt", "nowhere.ckpt"),
        ("--data.axes.x.points 1e12", "GB of memory"),
        ("--trainer.precision bf16-true", "64-true"),
        ("--model.integrator rk5", "rk4"),
        ("--data.t_train 7", "t_end"),
        ("--data.equations.u u_xx+u^9 --data.initial.u 3", "--model.step"),
        (
            "--model.integrator rk4 --data.constants.nu 0.25 --trainer.precision 64-true",
            "blew up by t = ",
        ),
    ],
)
def test_bad_input_gets_a_short_error(tmp_path, capsys, flags, named):
    arguments = [
        "--config",
        str(write_config(tmp_path / "small.yaml")),
        "--out",
        str(tmp_path / "run"),
    ]
    assert main(["fit", *arguments, *QUIET, *flags.split()]) != 0
    message = capsys.readouterr().err.partition("error: ")[2]
    assert named in message
    assert len(message.splitlines()) <= 3
    assert not (tmp_path / "run/metrics.json").exists()


CLEAN = "data:\n  init_args:\n    constants: {on: 1e-3, n: 2}  # ε\n    initial: {v: 0}\n"


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("ε", "é").encode("cp1252"),
        ("\n---\n" + CLEAN.replace(": {", ":\t{").replace("\n", " \t\n\t\n")).encode(),
        CLEAN.replace("  ", "\N{NO-BREAK SPACE}" * 2).encode(),
    ],
)
def test_config_as_people_save_it(tmp_path, raw):
    (tmp_path / "c.yaml").write_bytes(raw)
    expected = {"constants": {"on": 0.001, "n": 2}, "initial": {"v": 0}}
    assert config.read(tmp_path / "c.yaml") == {"data": {"init_args": expected}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: {u: max(x, 0)}", "must be in quotes"),
        ("a: 1\na: 2", "line 2: the key 'a' appears twice"),
        ("a:\n\tb: 1", "not tabs"),
        ("", "keys and values"),
        ("a: !!python/object/apply:os.getcwd []", "constructor"),
    ],
)
def test_config_that_cannot_be_read_names_the_cause(tmp_path, text, cause):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(pneusa.InputError, match=cause):
        config.read(tmp_path / "c.yaml")


def test_existing_file_wins_over_a_packaged_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert config.find("wave").name == "wave.yaml"
    (tmp_path / "wave").write_text(yaml.safe_dump({"a": 1}))
    assert config.find("wave") == tmp_path / "wave"
