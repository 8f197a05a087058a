"""SIGTERM, Ctrl-C, a full disk and a requeue: the run ends, and the same command finishes it."""

import errno
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

import pneusa
from pneusa.app import cluster, run
from pneusa.app.cli import main
from pneusa.app.stopping import Stopped
from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.models import PNeuSA
from pneusa.storage.formats import LAST_CHECKPOINT
from tests.runs import QUIET, SMALL, launch, metrics_of, write_config

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Needs POSIX signals.")

# A method of the model, and at which call of it the signal comes.
MOMENTS = {
    "set-up": ("setup", 1),
    "training": ("on_before_optimizer_step", 4),
    "least squares": ("finish_training", 1),
    "evaluation": ("test_step", 1),
}


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A shell ignores it for a job in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("stopping") / "small.yaml"
    return write_config(path, {"refresh_every": 2}, {"precision": "64-true"})


@pytest.fixture(scope="module")
def unbroken(config):
    return launch("fit", config, config.with_name("unbroken"))


@contextmanager
def signalled(moment, number=signal.SIGTERM):
    (name, call), calls = MOMENTS[moment], []
    usual = getattr(PNeuSA, name)

    def method(self, *arguments, **keywords):
        calls.append(name)
        result = usual(self, *arguments, **keywords)
        if len(calls) == call:
            signal.raise_signal(number)
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PNeuSA, name, method)
        yield


@pytest.mark.parametrize("moment", MOMENTS)
def test_the_same_command_finishes_a_stopped_run(config, unbroken, tmp_path, capsys, moment):
    out, is_saved = tmp_path / "run", moment != "set-up"
    with signalled(moment), pytest.raises(Stopped, match=r"SIGTERM.*same command") as stop:
        launch("fit", config, out)
    assert stop.value.exit_code == 143
    assert (out / LAST_CHECKPOINT).is_file() == out.exists() == is_saved
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert launch("fit", config, out)["error"] == unbroken["error"]
    assert ("Resuming" in capsys.readouterr().out) == is_saved


def test_a_stopped_run_is_kept_from_other_settings(config, unbroken, tmp_path):
    out = tmp_path / "run"
    with signalled("least squares", signal.SIGINT), pytest.raises(Stopped) as stop:
        launch("fit", config, out)
    assert stop.value.exit_code == 130
    with pytest.raises(InputError, match=r"not empty.*add --ckpt_path"):
        launch("fit", config, out, "--model.learning_rate=0.5")
    resumed = launch("fit", out / "config.yaml", out, f"--ckpt_path={out}")
    assert resumed["error"] == unbroken["error"]


def test_ctrl_c_in_solve_is_a_keyboard_interrupt(tmp_path):
    options = {"out": tmp_path / "run", "max_steps": 5, "enable_progress_bar": False}
    with (
        signalled("training", signal.SIGINT),
        pytest.raises(KeyboardInterrupt, match=r"last\.ckpt"),
    ):
        pneusa.solve(Custom(**SMALL), PNeuSA(substeps=2), **options)
    assert torch.load(tmp_path / "run" / LAST_CHECKPOINT)["global_step"] > 0


def test_a_full_disk_leaves_the_last_good_checkpoint(config, tmp_path, monkeypatch):
    out = tmp_path / "run"
    with signalled("training"), pytest.raises(Stopped):
        launch("fit", config, out)
    good = (out / LAST_CHECKPOINT).read_bytes()

    def full(descriptor):
        os.ftruncate(descriptor, 100)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*\.ckpt"):
        launch("fit", config, out)
    assert [path.read_bytes() for path in (out / "checkpoints").iterdir()] == [good]


def test_a_run_resumes_where_there_are_no_locks(config, unbroken, tmp_path, no_flock):
    out = tmp_path / "run"
    with signalled("training"), pytest.raises(Stopped):
        launch("fit", config, out)
    (out / ".lock").write_text(no_flock)
    assert launch("fit", config, out)["error"] == unbroken["error"]


LIMITED = """
import resource, sys
from pneusa.app.cli import main

config, out = sys.argv[1:]
main(["simulate", config, f"{out}/warm", "--save_figures=false"])
for command, size, *flags in [
    ("simulate", 3000),
    ("simulate", 30000, "--data.outputs=400"),
    ("simulate", 20000, "--data.outputs=3", "--data.t_end=0.3"),
    ("fit", 4000, "--trainer.log_every_n_steps=1", "--trainer.enable_checkpointing=false"),
    ("test", 30000, "--model=Direct", "--data.outputs=400", "--trainer.logger=false"),
]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    assert main([command, config, f"{out}/{command}-{size}", *flags]) == 1
"""


def test_a_full_disk_gets_one_line(config, tmp_path):
    command = [sys.executable, "-B", "-c", LIMITED, f"--config={config}", f"--out={tmp_path}"]
    environment = os.environ | {"PNEUSA_CACHE_GB": "0", "PNEUSA_COMPILED_LOOP": "never"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    assert done.returncode == 0, done.stderr
    assert [line[:32] for line in done.stderr.splitlines()] == [
        "error: [Errno 27] File too large"
    ] * 5
    assert "fields.png" in done.stderr
    assert {path.parent.name for path in tmp_path.glob("*/*.nc*")} == {"warm", "simulate-20000"}
    assert not list(tmp_path.glob("*/figures/*"))


def test_a_requeued_job_resumes_in_its_own_folder(config, unbroken, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    monkeypatch.setenv("SLURM_NTASKS", "4")  # In a batch script, without srun.
    command = ["fit", f"--config={config}", *QUIET]
    with signalled("training", signal.SIGUSR1), pytest.raises(Stopped):
        run(command)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    folder = run(command)
    assert [folder] == list((tmp_path / "runs").iterdir())
    assert "Resuming" in capsys.readouterr().out
    assert metrics_of(folder)["error"] == unbroken["error"]

    written = (folder / "metrics.json").stat().st_mtime_ns
    assert run(command) == folder
    assert (folder / "metrics.json").stat().st_mtime_ns == written
    with pytest.raises(InputError, match="not empty"):
        run([*command, f"--out={folder}", "--trainer.max_steps=6"])


def test_a_study_resumes_the_cell_that_was_stopped(config, unbroken, tmp_path, monkeypatch):
    requeues = []
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    monkeypatch.setattr(cluster, "requeue", lambda: requeues.append(cluster.job()))
    (tmp_path / "sweep.yaml").write_text(f"config: {config}\nseeds: [42]\nseconds: 1")
    command = ["study", f"--config={tmp_path}/sweep.yaml", f"--out={tmp_path}/out", "--jobs=0"]
    with signalled("evaluation", signal.SIGUSR1):
        assert main(command) == 128 + signal.SIGUSR1
    assert requeues == ["77"]
    [cell] = tmp_path.glob("out/cells/*")
    (cell / "failure.txt").write_text("The job ended early.")
    # The same cell, but as a run its settings differ.
    (tmp_path / "same.yaml").write_text(
        config.read_text().replace("t_train: 1\n", "t_train: 1.0\n")
    )
    (tmp_path / "sweep.yaml").write_text("config: same.yaml\nseeds: [42]\nseconds: 1")
    assert main(command) == 0
    assert "Resuming" in (cell / "log.txt").read_text("utf-8")
    assert metrics_of(cell / "run")["error"] == unbroken["error"]


COMMAND_LINE = """
import hashlib, sys
from pneusa.app import cli, stopping

def work(arguments):
    with stopping.advising(lambda: "All is saved."):
        print(flush=True)
        while True:
            hashlib.pbkdf2_hmac("sha256", b"", b"", {iterations})

cli._dispatch, stopping._PATIENCE = work, 0.2
sys.exit(cli.main(["fit"]))
"""


@pytest.mark.parametrize(
    ("number", "iterations", "code"),
    [(signal.SIGTERM, 1, 143), (signal.SIGINT, 1, 130), (signal.SIGTERM, 2**31 - 1, 143)],
    ids=["SIGTERM", "Ctrl-C", "inside a library call of many minutes"],
)
def test_the_command_line_exits_with_the_signals_code(number, iterations, code):
    command = [sys.executable, "-c", COMMAND_LINE.format(iterations=iterations)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.2)
            process.send_signal(number)
            message = process.communicate(timeout=60)[1].decode()
        finally:
            process.kill()
    assert process.returncode == code
    assert "All is saved." in message
    assert "Traceback" not in message


def test_a_signal_that_the_caller_handles_ends_nothing():
    """As submitit does with the SIGTERM that comes before a preemption."""
    code = """
import signal, time
from pneusa.app import stopping

stopping._PATIENCE = 0
signal.signal(signal.SIGTERM, lambda *_: print("bypassed"))
with stopping.owning_process(print):
    signal.raise_signal(signal.SIGTERM)
    time.sleep(1)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "bypassed\n"


def test_the_manuals_slurm_script_is_requeued_during_its_first_command(tmp_path):
    page = (Path(__file__).parents[1] / "docs/training.md").read_text(encoding="utf-8")
    script = re.findall(r"(?s)```bash\n(.*?)```", page)[0]
    assert script.count(" pneusa ") > 1
    # Slurm's warning goes to the job's steps, and with B: to the script's own shell instead.
    assert "--signal=USR1@" in script
    stand_ins = {
        "srun": 'while [ "$1" != pneusa ]; do shift; done; echo $$; SLURM_STEP_ID=0 exec "$@"',
        "pneusa": f"exec {sys.executable} {tmp_path / 'work.py'}",
        "scontrol": 'echo "scontrol $*"',
    }
    for name, text in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "work.py").write_text(COMMAND_LINE.format(iterations=1))
    job = {"SLURM_JOB_ID": "77", "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    job["PYTHONPATH"] = str(Path(__file__).parents[1])
    command = ["bash", "-c", script]
    with subprocess.Popen(command, env=os.environ | job, stdout=subprocess.PIPE, text=True) as bash:
        try:
            step = int(bash.stdout.readline())
            bash.stdout.readline()
            os.kill(step, signal.SIGUSR1)
            assert bash.communicate(timeout=60)[0] == "scontrol requeue 77\n"
        finally:
            bash.kill()
