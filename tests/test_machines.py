"""Where a run goes on each kind of machine, and what `solve` leaves of its caller's process."""

import io
import os
import random
import signal
import sys
import time
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import cloudpickle
import numpy as np
import psutil
import pytest
import torch
from lightning import Callback
from lightning.pytorch.accelerators import MPSAccelerator

import pneusa
from pneusa.app import cluster, launcher, stopping
from pneusa.app.placement import placed, processes_to_start
from pneusa.data import Custom
from pneusa.errors import BlowUpError, InputError, PneusaError, PneusaWarning
from pneusa.machine import memory
from pneusa.models import Direct, PNeuSA
from pneusa.networks import LocalClosure
from pneusa.spaces.bases import CPU
from tests.runs import SMALL, write_config

QUIET = {"enable_progress_bar": False}
BATCH = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0", "SLURM_NNODES": "1"}
SRUN = BATCH | {"SLURM_STEP_ID": "0", "SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "2"}
SRUN |= {"SLURM_NNODES": "2", "SLURM_PROCID": "3", "SLURM_LOCALID": "1", "SLURM_NODEID": "1"}
SHELL = BATCH | {"SLURM_STEP_ID": "0", "SLURM_NTASKS": "4", "SLURM_TASK_PID": "1"}

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="Needs Linux.")


@pytest.fixture
def environment(monkeypatch):
    def set_all(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value.replace("ours", str(os.getpid())))

    return set_all


def test_auto_is_the_cpu_on_a_mac(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert pneusa.solve(Custom(**SMALL), Direct(), **QUIET).metrics["device"] == "cpu"
    for accelerator in ("mps", "gpu"):
        with pytest.raises(InputError, match=rf"trainer\.accelerator.*{accelerator}.*Use cpu"):
            pneusa.solve(Custom(**SMALL), Direct(), accelerator=accelerator)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert placed({})["accelerator"] == "cuda"


@pytest.mark.parametrize(
    ("variables", "devices", "processes"),
    [
        (BATCH | {"SLURM_NTASKS": "1"}, 2, 2),
        (BATCH | {"SLURM_NTASKS": "1", "SLURM_STEP_ID": "0"}, 2, 2),
        (BATCH | {"SLURM_NTASKS": "4"}, 1, 1),
        (BATCH | {"SLURM_NTASKS": "4", "SLURM_STEP_ID": str(2**32 - 6)}, 2, 2),
        (SRUN, 2, 1),
        (SHELL | {"SLURM_JOB_NAME": "bash"}, 2, 2),
        (SHELL | {"SLURM_PTY_PORT": "40000"}, 2, 2),
        (SHELL | {"SLURM_JOB_NAME": "interactive", "SLURM_TASK_PID": "ours"}, 2, 1),
        ({"LOCAL_RANK": "1", "RANK": "1"}, 2, 1),
    ],
    ids=[
        *("batch script", "srun -n 1", "no srun", "salloc's shell", "srun", "srun --pty bash"),
        *("a named interactive job", "srun in salloc's shell", "torchrun"),
    ],
)
def test_processes_are_started_unless_a_launcher_has(environment, variables, devices, processes):
    environment(variables)
    assert processes_to_start({"devices": devices, "accelerator": "cpu"}) == processes


def test_each_of_sruns_tasks_needs_a_device(environment, monkeypatch):
    environment(SRUN)
    assert cluster.rank() == 3
    with pytest.raises(InputError, match=r"--trainer\.devices 2 --trainer\.num_nodes 2"):
        placed({"devices": 1, "accelerator": "cpu"})
    monkeypatch.delenv("SLURM_NTASKS_PER_NODE")
    with pytest.raises(InputError, match="--ntasks-per-node"):
        placed({})


def test_a_run_in_sruns_interactive_shell_takes_one_device(environment):
    environment(SHELL | {"SLURM_JOB_NAME": "bash"})
    assert pneusa.solve(Custom(**SMALL), Direct(), **QUIET).metrics["devices"] == 1


def test_a_device_with_nothing_to_score_outwaits_the_strategys_timeout():
    timeout = timedelta(seconds=4)

    class Slow(Callback):
        def on_test_start(self, trainer, model):
            # Only now, as the processes may take longer than that to meet.
            torch.distributed.distributed_c10d._set_pg_timeout(timeout)

        def on_test_batch_end(self, trainer, *_):
            time.sleep((timeout.seconds + 1) * trainer.is_global_zero)

    options = {"devices": 2, "accelerator": "cpu", "callbacks": [Slow()], **QUIET}
    with pytest.warns(PneusaWarning, match="some devices idle"):
        assert pneusa.solve(Custom(**SMALL), Direct(), **options).metrics["devices"] == 2


def test_two_nodes_need_a_launcher():
    with pytest.raises(InputError, match=r"num_nodes is 2.*srun"):
        placed({"num_nodes": 2})


def test_a_strategy_that_forks_runs_as_ddp():
    with pytest.warns(PneusaWarning, match="ddp_notebook runs as ddp"):
        assert placed({"strategy": "ddp_notebook"})["strategy"] == "ddp"


def failing_rank(failure):
    """By value, so that the ranks need not import this module and torch."""

    def work(folder):
        (folder / str(os.getpid())).touch()
        while os.environ["LOCAL_RANK"] == "0" or len(list(folder.iterdir())) < 2:
            time.sleep(0.01)
        failure()

    return work


def blow_up():
    """Likewise."""

    def fail():
        raise BlowUpError("The loss is not finite.")

    return fail


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (blow_up(), "^The loss is not finite.$"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "device 1 died.*memory"),
    ],
    ids=["an error", "killed"],
)
def test_when_one_rank_fails_all_end_with_one_error(tmp_path, capfd, failure, message):
    with pytest.raises(PneusaError, match=message):
        launcher.launch(partial(failing_rank(failure), tmp_path), 2)
    assert [psutil.pid_exists(int(path.name)) for path in tmp_path.iterdir()] == [False, False]
    assert capfd.readouterr().err == ""


def test_a_worker_needs_neither_a_pipe_nor_a_signal_from_its_parent(tmp_path, monkeypatch):
    """On Windows a piped stdin can hang NumPy's import, and any signal that is sent kills."""

    def work():
        with stopping.advising(lambda: "All is saved."):
            assert os.path.samestat(os.fstat(0), Path(os.devnull).stat())
            (tmp_path / "started").touch()
            while True:
                time.sleep(0.01)

    monkeypatch.setattr(os, "kill", lambda pid, _, kill=os.kill: kill(pid, signal.SIGKILL))
    worker = launcher.Worker("The worker", os.environ)
    worker.submit(cloudpickle.dumps(work))
    while not ((tmp_path / "started").exists() or worker.is_done()):
        time.sleep(0.01)
    assert launcher.stop([worker]) == "All is saved."


def test_solve_on_two_devices_trains_the_callers_model(environment):
    environment(BATCH | {"SLURM_NTASKS": "1"})
    closure, options = LocalClosure(), {"max_steps": 3, "precision": "64-true", **QUIET}
    model = PNeuSA(closure=closure, substeps=2)
    two = pneusa.solve(Custom(**SMALL), model, devices=2, accelerator="cpu", **options)
    assert two.metrics["devices"] == 2
    assert two.metrics["gain"]["all"] > 2
    assert two.model is model
    assert model.closure is closure
    again = pneusa.solve(Custom(**SMALL), model, accelerator="cpu", **options)
    np.testing.assert_allclose(again.solution["u"], two.solution["u"], atol=1e-12)


def test_a_failed_allocation_gives_a_short_error(monkeypatch):
    monkeypatch.setattr(Direct, "solves", lambda *_: torch.empty(2**58))
    with pytest.raises(PneusaError, match=r"out of memory\. Use fewer points"):
        pneusa.solve(Custom(**SMALL), Direct(), **QUIET)


@linux_only
@pytest.mark.parametrize("version", [0, 1], ids=["cgroup v2", "cgroup v1"])
def test_memory_is_what_the_jobs_control_group_allows(tmp_path, monkeypatch, version):
    (tmp_path / "membership").write_text(["0::/job/task\n", "4:memory:/job/task\n"][version])
    limit, use, cached = [
        ("memory.max", "memory.current", "inactive_file"),
        ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ][version]
    job = tmp_path / ["", "memory"][version] / "job"
    (job / "task").mkdir(parents=True)
    for folder, most in ((job, 10**8), (job / "task", ["max", 2**63 - 4096][version])):
        for name, text in {
            limit: most,
            use: 7 * 10**7,
            "memory.stat": f"{cached} 20000000",
        }.items():
            (folder / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.free_memory(CPU) == 5e7
    with pytest.raises(
        InputError, match=r"0\.2 GB of memory, and this job or container .* 0\.1 GB"
    ):
        memory.check_memory(2e8, "A grid")


@linux_only
def test_memory_is_what_ulimit_allows(monkeypatch):
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (10**8, 10**8))
    with pytest.raises(InputError, match=r"ulimit allows 0\.1 GB"):
        memory.check_memory(2e8, "A grid")


def test_a_grid_must_fit_the_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: Mock(total_memory=10**4))
    data = Custom(**SMALL)
    data.trainer = Mock(**{"strategy.root_device": torch.device("cuda", 0)})
    with pytest.raises(InputError, match=r"48 points.*the GPU has"):
        data.setup("test")


def test_solve_leaves_the_callers_random_state_and_environment():
    def draw(between):
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(5)
        between()
        return random.random(), np.random.rand(), torch.rand(1), torch.initial_seed()

    before = dict(os.environ)
    solve = partial(pneusa.solve, Custom(**SMALL), PNeuSA(substeps=2), seed=1, max_steps=2, **QUIET)
    assert draw(solve) == draw(lambda: None)
    assert dict(os.environ) == before


def test_solve_gives_a_solution_that_it_does_not_save(tmp_path):
    config = write_config(tmp_path / "small.yaml", model_class="Direct")
    config.write_text(config.read_text() + "save_solution: false\nsave_figures: false\n")
    assert pneusa.solve(config, out=tmp_path / "run", **QUIET).solution["u"].shape == (16, 48)
    assert not (tmp_path / "run" / "solution.nc").exists()


def test_solve_runs_on_a_console_that_lacks_greek(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    result = pneusa.solve(Custom(**SMALL | {"equations": {"u": "0.1*u_xx"}}))
    assert "structured" in result.metrics["error"]
    assert b"so \\u03b5=0 leaves" in console.buffer.getvalue()
