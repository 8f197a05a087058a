"""SIGTERM and Ctrl-C: they end whatever is running at once, and say how to go on.

Lightning stops only between training steps, and a solve or a least-squares fit may take minutes.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from time import monotonic, sleep

from pneusa.app import cluster

# How long the main thread may stay in a library call or wait for another process after a signal.
_PATIENCE = 3.0
# A scheduler and a parent may both send a signal, and the second must not cut the cleanup short.
_ECHO = 5.0


class Stopped(BaseException):
    """A signal ended the run. Like `KeyboardInterrupt`, no `except Exception` catches it."""

    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(number, advice)
        self.number, self.advice, self.exit_code = number, advice, 128 + number

    def __str__(self) -> str:
        name = signal.Signals(self.number).name
        how = "interrupted" if self.number == signal.SIGINT else f"terminated by {name}"
        return f"The run was {how}. {self.advice}".rstrip()


@dataclass
class _State:
    number: int | None = None
    since: float = 0.0
    advisers: list[Callable[[], str]] = field(default_factory=list)
    # Ends the process without unwinding, if it is pneusa's own.
    leave: Callable[[Stopped], None] | None = None
    is_abrupt: bool = False
    # The signal by which submitit warns of a time limit.
    warning: int | None = None


_state = _State()


def report(stopped: Stopped) -> None:
    """Says that the run has stopped, and requeues a Slurm job that was warned of its time limit."""
    if cluster.rank() == 0:
        print(f"\n{stopped}", file=sys.stderr, flush=True)
        if stopped.number not in (signal.SIGINT, signal.SIGTERM):
            cluster.requeue()
    elif cluster.srun_tasks() > 1:
        # When one task fails, srun may kill the others, and the first has yet to requeue.
        sleep(_PATIENCE + 2)


@contextmanager
def stoppable() -> Iterator[None]:
    """A signal raises `Stopped`, unless the caller handles or ignores that signal itself."""
    before = {number: signal.signal(number, _handle) for number in _free_signals()}
    try:
        yield
        if _state.number:  # It was raised where Python ignores exceptions, as in a finaliser.
            raise Stopped(_state.number)
    except Exception:
        if _state.number:  # A library wrapped it, or another process stopped first.
            raise Stopped(_state.number) from None
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if before:
            _state.number = None


@contextmanager
def advising(advise: Callable[[], str]) -> Iterator[None]:
    """After a signal, `advise` is called once, and says how to go on."""
    lock, advice = threading.Lock(), list[str]()

    def once() -> str:
        with lock:
            advice[:] = advice or [advise()]
        return advice[0]

    _state.advisers.append(once)
    try:
        with stoppable():
            yield
    except Stopped as stopped:
        raise Stopped(stopped.number, once() or stopped.advice) from None
    finally:
        _state.advisers.remove(once)


@contextmanager
def owning_process(
    announce: Callable[[Stopped], None], warning: int | None = None
) -> Iterator[None]:
    """`stoppable`, and a thread that ends the process if the main one doesn't respond in time.

    `warning` is a further signal to stop at.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    (ours, theirs), done = socket.socketpair(), threading.Event()

    def leave(stopped: Stopped) -> None:
        with suppress(Exception):
            announce(stopped)
        os._exit(stopped.exit_code)

    def watch() -> None:
        while (read := ours.recv(1)) and read[0] not in taken:
            pass
        if read and not done.wait(_PATIENCE):
            advice = " ".join(advise() for advise in _state.advisers[::-1])
            if not done.wait(0.5):
                leave(Stopped(read[0], advice))
        done.wait()
        ours.close()

    theirs.setblocking(False)
    _state.warning = warning
    taken = _free_signals()
    before, _state.leave = signal.set_wakeup_fd(theirs.fileno()), leave
    threading.Thread(target=watch, daemon=True).start()
    try:
        with stoppable():
            yield
    finally:
        signal.set_wakeup_fd(before)
        done.set()
        _state.leave = _state.warning = None
        theirs.close()


@contextmanager
def abruptly() -> Iterator[None]:
    """For imports: an exception in the middle of torch's can abort the process."""
    _state.is_abrupt = True
    try:
        yield
    finally:
        _state.is_abrupt = False


def _free_signals() -> list[int]:
    """Of those that stop a run, the ones that have no handler yet. Only the main thread has any."""
    if threading.current_thread() is not threading.main_thread():
        return []
    by_slurm = getattr(signal, "SIGUSR1", None) if cluster.job() else None
    wanted = filter(None, {signal.SIGINT, signal.SIGTERM, by_slurm, _state.warning})
    usual = (signal.SIG_DFL, signal.default_int_handler)
    return [number for number in wanted if signal.getsignal(number) in usual]


def _handle(number: int, _: object) -> None:
    if _state.number and monotonic() - _state.since < _ECHO:
        return
    _state.number, _state.since = number, monotonic()
    if _state.is_abrupt and _state.leave:
        _state.leave(Stopped(number))
    raise Stopped(number)
