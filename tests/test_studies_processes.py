"""Real runs in other processes: a killed study, a killed worker, and submitit."""

import csv
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from pneusa.studies.commands import study

SWEEP = """
config: klein_gordon
set: {trainer.max_steps: 2, data.t_train: 0.06, data.t_end: 0.09, data.estimate_error: false}
sweep: {data.background_modes: %s}
seeds: [42]
seconds: 1
"""
COMMAND = "import sys; from pneusa.studies.commands import study; sys.exit(study(sys.argv[1:]))"


@pytest.fixture
def flags(tmp_path, monkeypatch):
    monkeypatch.setenv("PNEUSA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")

    def write(modes, out):
        (tmp_path / "sweep.yaml").write_text(SWEEP % modes)
        return ["--config", str(tmp_path / "sweep.yaml"), "--out", str(tmp_path / out)]

    return write


def table(folder):
    with (folder / "results.csv").open(encoding="utf-8") as file:
        return [
            {k: v for k, v in row.items() if "seconds" not in k} for row in csv.DictReader(file)
        ]


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_study_resumes_to_the_same_table(flags, tmp_path):
    modes = [11, 15, 19]
    with subprocess.Popen([sys.executable, "-c", COMMAND, *flags(modes, "broken")]) as process:
        try:
            wait_until(lambda: len(list(tmp_path.glob("broken/cells/*/log.txt"))) >= 2)
            children = psutil.Process(process.pid).children()
        finally:
            process.kill()
    wait_until(lambda: all(map(has_ended, children)))
    finished = {p: p.stat().st_mtime_ns for p in tmp_path.glob("broken/cells/*/run/metrics.json")}
    assert 1 <= len(finished) < len(modes)

    assert study([*flags(modes, "broken"), "--jobs", "0"]) == 0
    assert study([*flags(modes, "unbroken"), "--jobs", "0"]) == 0
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    resumed, unbroken = table(tmp_path / "broken"), table(tmp_path / "unbroken")
    assert len(resumed) == len(unbroken) == len(modes)
    for ours, theirs in zip(resumed, unbroken, strict=True):
        assert ours.keys() == theirs.keys()
        for name in ours:
            # The worker's thread count may differ from this process's, and with it the rounding.
            assert ours[name] == theirs[name] or float(ours[name]) == pytest.approx(
                float(theirs[name]), rel=1e-3
            )


def test_a_killed_worker_fails_its_cell_and_the_study_goes_on(flags, tmp_path):
    def workers():
        return psutil.Process(process.pid).children()

    arguments = [*flags([11, 15], "out"), "--jobs", "2"]
    with subprocess.Popen([sys.executable, "-c", COMMAND, *arguments]) as process:
        wait_until(lambda: len(workers()) == 2)
        min(workers(), key=lambda worker: worker.pid).kill()
    assert process.returncode == 1
    outcomes = {row["status"]: row["failure"] for row in table(tmp_path / "out")}
    assert outcomes.keys() == {"done", "failed"}
    assert "worker process died" in outcomes["failed"]


def test_a_cell_that_submitit_signals_is_requeued_and_resumes(flags, tmp_path):
    pytest.importorskip("submitit")
    arguments = [*flags([11, 15], "out"), "--jobs=1", "--slurm", "cluster=local", "timeout_min=3"]
    sweep = tmp_path / "sweep.yaml"
    sweep.write_text(sweep.read_text().replace("max_steps: 2", "max_steps: 60"))
    with ThreadPoolExecutor() as background:
        code = background.submit(study, arguments)
        [checkpoint] = wait_until(lambda: list(tmp_path.glob("out/cells/*/run/*/last.ckpt")))
        children = psutil.Process().children(recursive=True)
        [task] = [child for child in children if "submitit.core._submit" in child.cmdline()]
        task.send_signal(signal.SIGUSR2)
        assert code.result() == 0
    assert "Resuming" in (checkpoint.parents[2] / "log.txt").read_text("utf-8")
    logs = [path.read_text() for path in tmp_path.glob("out/cells/submitit/*_log.out")]
    assert sorted(log.count("Requeued job") for log in logs) == [0, 1]
    for row in table(tmp_path / "out"):
        assert row["steps"] == "60"
        assert float(row["error.structured.train"]) < float(row["error.background.train"])
