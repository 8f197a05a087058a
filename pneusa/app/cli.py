"""The command line. It imports torch only for the commands that need it."""

import gc
import os
import sys
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from pneusa import __version__, config
from pneusa.app import cluster, stopping
from pneusa.app.flags import read_command
from pneusa.app.messages import showing_warnings
from pneusa.errors import InputError, PneusaError, suggest

_COMMANDS = ("fit", "test", "simulate", "study", "report")
_USAGE = """\
usage: pneusa COMMAND [options]

Spectral PDE solvers with learned closures (Perturbative-NeuSA).

commands:
  fit       train, then evaluate    pneusa fit --config klein_gordon
  test      evaluate only           pneusa test --config wave --model.epsilon 0
  simulate  solve, and no more      pneusa simulate --config examples/kdv --animate true
  study     run a sweep             pneusa study --config studies/kg_regime --out DIR
  report    write an HTML page      pneusa report RUN [RUN ...]

`pneusa COMMAND --help` lists a command's options, and `pneusa fit --model.help PNeuSA` or
`--data.help Custom` a class's. --config takes a file, or one of these names:
"""
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code. Without `argv` the process is pneusa's own, and is set up for it."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_USAGE + textwrap.indent(textwrap.fill(", ".join(config.packaged()), 94), "  "))
        return 0 if arguments else 2
    if arguments[0] == "--version":
        print(f"pneusa {__version__}")
        return 0
    if argv is not None:
        return _exit_code(arguments)
    _set_up_process()
    code = _exit_code(arguments)
    if code > 128 or (code and cluster.is_launched()):
        # A usual exit takes seconds to unload torch, and may wait for the other processes.
        sys.stdout.flush()
        os._exit(code)
    return code


def run_command(arguments: Sequence[str]) -> Path | None:
    # Before the slow import, so that a mistyped file name is reported at once.
    command = read_command(arguments)
    name = f"pneusa.app.{'simulate' if command.name == 'simulate' else 'parser'}"
    if name not in sys.modules:
        # Imports make a million lasting objects, which the collector would go through many times.
        gc.disable()
        try:
            with stopping.abruptly():
                import_module(name)
        finally:
            gc.freeze()
            gc.enable()
    return sys.modules[name].run(command)


def _exit_code(arguments: list[str]) -> int:
    try:
        with stopping.owning_process(stopping.report), showing_warnings():
            return _dispatch(arguments)
    except PneusaError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        print(
            f"error: {error}. Check the path, its permissions and the free space.", file=sys.stderr
        )
        return 1
    except stopping.Stopped as stopped:
        stopping.report(stopped)
        return stopped.exit_code


def _dispatch(arguments: list[str]) -> int:
    if (command := arguments[0]) not in _COMMANDS:
        raise InputError(f"'{command}' is not a command. {suggest(command, _COMMANDS)}")
    if command in ("study", "report"):
        return getattr(import_module("pneusa.studies.commands"), command)(arguments[1:])
    run_command(arguments)
    return 0


def _set_up_process() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A console that lacks ε must not end a run.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    # Each large array is mapped afresh, and in 3D the faults of 4 kB pages take a third of a run.
    # PyTorch reads the variable at its first allocation, and warns if the kernel has no such pages.
    with suppress(OSError):
        if "[madvise]" in _HUGE_PAGES.read_text(encoding="ascii"):
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
