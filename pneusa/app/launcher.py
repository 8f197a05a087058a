"""Worker processes: one for each device of a run, or for each of a study's jobs.

Lightning's launchers and `multiprocessing` would run the caller's script again, or fork a process
whose threads are in use. Here the caller only waits, and needs no torch.

Parent and worker talk through files in a private folder. On Windows, a thread that waits on a pipe
can hang NumPy's first import, and `terminate` would let no worker say how to go on.
"""

import json
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, TypeVar

import cloudpickle
import psutil

from pneusa.app import stopping
from pneusa.app.messages import showing_warnings
from pneusa.app.stopping import Stopped
from pneusa.errors import InputError, PneusaError, warn
from pneusa.storage.atomic import write

Value = TypeVar("Value")

POLL_SECONDS = 0.02
_SECONDS_TO_END = 6.0
_START = "import sys; sys.path[:] = sys.argv[3:]; from pneusa.app.launcher import serve; serve()"


class Worker:
    """A process that calls the functions it is sent, one at a time, and ends at its first error."""

    def __init__(self, name: str, environment: Mapping[str, str]) -> None:
        self.name, self.folder, self._warned = name, Path(mkdtemp(prefix="pneusa-")), 0
        command = [sys.executable, "-c", _START, self.folder, os.getpid(), *sys.path]
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        self.process = subprocess.Popen(
            [*map(str, command)], env=environment, stdin=subprocess.DEVNULL
        )

    def submit(self, pickled_function: bytes) -> None:
        (self.folder / "result").unlink(missing_ok=True)
        write(self.folder / "job", pickled_function)

    def is_done(self) -> bool:
        """Whether there is a result or an error. It also repeats the worker's new warnings."""
        is_done = self.has_ended() or (self.folder / "result").exists()
        with suppress(FileNotFoundError):
            for line in (self.folder / "warnings").read_text().split("\n")[self._warned : -1]:
                self._warned += 1
                warn(json.loads(line))
        return is_done

    def has_ended(self) -> bool:
        return self.process.poll() is not None

    def failure(self) -> tuple[float, BaseException] | None:
        """When and how the last function failed. A death counts as earlier than any error."""
        if not self.has_ended() or (self.folder / "result").exists():
            return None
        if (self.folder / "error").exists():
            return _load(self.folder / "error")
        code = self.process.returncode
        if (number := -code if code < 0 else code - 128) in (signal.SIGINT, signal.SIGTERM):
            return 0.0, Stopped(number)
        return 0.0, PneusaError(
            f"{self.name} died with exit code {code}. If memory ran out, use fewer processes, "
            "points or initial states."
        )

    def result(self) -> Any:
        return _load(self.folder / "result")


def stop(workers: Collection[Worker]) -> str:
    """Ends the workers, and returns the first one's advice on how to go on."""
    deadline, advice = time.monotonic() + _SECONDS_TO_END, []
    for worker in workers:
        with suppress(OSError):
            (worker.folder / "stop").touch()
    for worker in workers:
        with suppress(subprocess.TimeoutExpired):
            worker.process.wait(max(0, deadline - time.monotonic()))
        worker.process.kill()
        worker.process.wait()
        advice.append(getattr((worker.failure() or (0, None))[1], "advice", ""))
        shutil.rmtree(worker.folder, ignore_errors=True)
    return advice[0] if advice else ""


def launch(function: Callable[[], Value], count: int) -> Value:
    """What `function` returns in the first of `count` ranks. One that fails ends them all."""
    try:
        job = cloudpickle.dumps(function)
    except Exception as error:  # Pickling raises whatever an object's own hooks do.
        raise InputError(
            f"With {count} devices, the model, the data and the trainer's options are copied to "
            f"new processes, and one can't be: {error}. Remove that, or use devices=1."
        ) from None
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    shared |= {name: value for name, value in os.environ.items() if name != "RANK"}
    ranks: list[Worker] = []
    try:
        with stopping.advising(lambda: stop(ranks)):
            for rank in map(str, range(count)):
                ranks.append(Worker(f"The process of device {rank}", shared | {"LOCAL_RANK": rank}))
                ranks[-1].submit(job)
            while True:
                are_done = [rank.is_done() for rank in ranks]
                if failures := [failure for rank in ranks if (failure := rank.failure())]:
                    # The later ones are only of processes that lost their partner.
                    raise min(failures, key=lambda failure: failure[0])[1]
                if all(are_done):
                    return ranks[0].result()
                time.sleep(POLL_SECONDS)
    finally:
        stop(ranks)


def serve() -> None:
    """The life of a worker."""
    folder = Path(sys.argv[1])

    def forward(warning: str) -> None:
        with (folder / "warnings").open("a") as file:
            file.write(json.dumps(warning) + "\n")

    def fail(error: BaseException) -> None:
        if folder.exists():
            write(folder / "error", cloudpickle.dumps((time.time(), _portable(error))))

    try:
        with stopping.owning_process(fail), showing_warnings(forward):
            threading.Thread(target=_watch, args=(folder, int(sys.argv[2])), daemon=True).start()
            while not (folder / "stop").exists():
                if (folder / "job").exists():
                    with stopping.abruptly():
                        function = _load(folder / "job")
                    result = cloudpickle.dumps(function())
                    sys.stdout.flush()
                    (folder / "job").unlink()
                    write(folder / "result", result)
                time.sleep(POLL_SECONDS)
    except BaseException as error:
        try:
            fail(error)
            sys.stdout.flush()
        finally:
            os._exit(1)  # A usual exit would wait for the other ranks.


def _watch(folder: Path, parent_id: int) -> None:
    """Interrupts the worker if it is told to stop in mid-job, or if its parent is killed."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            if (folder / "stop").exists() and (folder / "job").exists():
                return signal.raise_signal(signal.SIGTERM)
            time.sleep(5 * POLL_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)
    signal.raise_signal(signal.SIGTERM)


def _load(path: Path) -> Any:
    return pickle.loads(path.read_bytes())  # noqa: S301


def _portable(error: BaseException) -> BaseException:
    """The error as it can cross to another process, with its traceback if it is unforeseen."""
    if isinstance(error, PneusaError | Stopped):
        return error
    text = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(cloudpickle.dumps(error))  # noqa: S301
    except Exception:  # Not every exception can be made again from its arguments.
        error = RuntimeError(repr(error))
    error.add_note(f"In a worker process:\n{text}")
    return error
