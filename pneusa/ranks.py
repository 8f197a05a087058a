"""Runs a function in a new process for each device, and ends them all when one fails.

Lightning's launchers would run the caller's script again, or fork a process whose threads are in
use, and they kill the caller when a rank fails. Here the caller only waits. Needs no torch.
"""

import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import cloudpickle

from pneusa import stopping
from pneusa.errors import InputError, PneusaError, PneusaWarning, warn
from pneusa.stopping import Stopped

Value = TypeVar("Value")

_SECONDS_TO_END = 6.0
_START = "import sys; sys.path[:] = sys.argv[2:]; from pneusa.ranks import serve; serve()"


def launch(function: Callable[[], Value], count: int) -> Value:
    """What `function` returns in the first of `count` processes. Their warnings are given here."""
    try:
        job = cloudpickle.dumps(function)
    except Exception as error:  # Pickling raises whatever an object's own hooks do.
        raise InputError(
            f"With {count} devices, the model, the data and the trainer's options are copied to "
            f"new processes, and one can't be: {error}. Remove that, or use devices=1."
        ) from None
    with TemporaryDirectory(prefix="pneusa-", ignore_cleanup_errors=True) as name:
        ranks = _Ranks(Path(name))
        try:
            with stopping.rescuing(ranks.stop):
                ranks.start(job, count)
                return ranks.result()
        finally:
            ranks.stop()


class _Ranks:
    """The processes, and the private folder in which each leaves its warnings and its outcome."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.warned = folder, set[str]()
        self.processes: list[subprocess.Popen[bytes]] = []

    def start(self, job: bytes, count: int) -> None:
        (self.folder / "job").write_bytes(job)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
        command = [sys.executable, "-c", _START, str(self.folder), *map(str, sys.path)]
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        for rank in range(count):
            environment = meeting | dict(os.environ) | {"LOCAL_RANK": str(rank)}
            environment.pop("RANK", None)
            self.processes.append(subprocess.Popen(command, env=environment, stdin=subprocess.PIPE))

    def result(self) -> Any:
        while True:
            codes = [process.poll() for process in self.processes]
            self._repeat_warnings()
            if any(codes):
                raise self._cause(codes)
            if None not in codes:
                return self._outcome(0)
            time.sleep(0.05)

    def stop(self) -> str:
        """Ends every process, and returns the first one's advice on how to go on."""
        deadline = time.monotonic() + _SECONDS_TO_END
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(0, deadline - time.monotonic()))
            process.kill()
            process.wait()
            if process.stdin:
                process.stdin.close()
        return getattr(self._outcome(0), "advice", "")

    def _cause(self, codes: list[int | None]) -> BaseException:
        """The first failure. The later ones are only of processes that lost their partner."""
        failed = {rank: code for rank, code in enumerate(codes) if code}
        for rank, code in failed.items():
            if self._outcome(rank) is None:
                if (number := -code if code < 0 else code - 128) in (signal.SIGINT, signal.SIGTERM):
                    return Stopped(number)
                return PneusaError(
                    f"The process of device {rank} died with exit code {code}. If memory ran out, "
                    "use fewer devices, points or initial states."
                )
        first = min(failed, key=lambda rank: (self.folder / f"{rank}.outcome").stat().st_mtime_ns)
        return self._outcome(first)

    def _outcome(self, rank: int) -> Any:
        path = self.folder / f"{rank}.outcome"
        return pickle.loads(path.read_bytes()) if path.exists() else None  # noqa: S301

    def _repeat_warnings(self) -> None:
        for path in sorted(self.folder.glob("*.warnings")):
            for line in path.read_text().split("\n")[:-1]:
                if line not in self.warned:
                    self.warned.add(line)
                    warn(json.loads(line))


def serve() -> None:
    """The life of one rank."""
    folder, rank = Path(sys.argv[1]), int(os.environ["LOCAL_RANK"])
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if category is not PneusaWarning:
            return usual(message, category, *place)
        with (folder / f"{rank}.warnings").open("a") as file:
            file.write(json.dumps(str(message)) + "\n")

    def leave(outcome: object) -> None:
        (partial := folder / f"{rank}.partial").write_bytes(cloudpickle.dumps(outcome))
        partial.replace(folder / f"{rank}.outcome")

    warnings.showwarning = show  # type: ignore[assignment]
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    try:
        with stopping.owning_process(leave):
            with stopping.abruptly():
                function = pickle.loads((folder / "job").read_bytes())  # noqa: S301
            value = function()
            leave(None if rank else value)
    except SystemExit as error:
        if error.code:
            raise
    except BaseException as error:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        try:
            leave(_portable(error, rank))
            sys.stdout.flush()
        finally:
            # A usual exit would wait for the other ranks.
            os._exit(1)


def _portable(error: BaseException, rank: int) -> BaseException:
    """The error as it can cross to another process, with its traceback if it is unforeseen."""
    if isinstance(error, PneusaError | Stopped):
        return error
    text = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(cloudpickle.dumps(error))  # noqa: S301
    except Exception:  # Not every exception can be made again from its arguments.
        error = RuntimeError(repr(error))
    error.add_note(f"In the process of device {rank}:\n{text}")
    return error


def _stop_with_parent() -> None:
    """The pipe closes when the caller is killed, and then no rank may run on."""
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)
