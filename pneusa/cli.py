"""The command line. It imports torch only for the commands that need it."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from pneusa import __version__, config
from pneusa.errors import InputError, PneusaError, PneusaWarning, suggest
from pneusa.flags import expand_arguments

_USAGE = """\
usage: pneusa COMMAND [options]

Spectral PDE solvers with learned closures (Perturbative-NeuSA).

commands:
  fit       train, then evaluate    pneusa fit --config klein_gordon
  test      evaluate only           pneusa test --config wave --model.epsilon 0
  simulate  solve, and no more      pneusa simulate --config examples/kdv --animate true
  study     run a sweep             pneusa study --config studies/kg_regime --out DIR
  report    write an HTML page      pneusa report DIR

`pneusa COMMAND --help` lists a command's options, and `pneusa fit --model.help PNeuSA` or
`--data.help Custom` a class's. --config takes a file, or one of these names:
"""
_COMMANDS = ("fit", "test", "simulate", "study", "report")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        # A console that lacks ε must not end a run.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            _print_warnings_plainly()
            return _dispatch(arguments)
    except PneusaError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        print(
            f"error: {error}. Check the path, its permissions and the free space.", file=sys.stderr
        )
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130


def _dispatch(arguments: list[str]) -> int:
    command = arguments[0] if arguments else "--help"
    if command in ("-h", "--help"):
        print(_USAGE + config.describe_packaged())
        return 0 if arguments else 2
    if command == "--version":
        print(f"pneusa {__version__}")
        return 0
    if command not in _COMMANDS:
        raise InputError(f"'{command}' is not a command. {suggest(command, _COMMANDS)}")
    if command in ("study", "report"):
        from pneusa.studies import commands

        return getattr(commands, command)(arguments[1:])
    # Before the slow import, so that a mistyped file name is reported at once.
    expand_arguments(arguments)
    import_module("pneusa.simulate" if command == "simulate" else "pneusa.app").run(arguments)
    return 0


def _print_warnings_plainly() -> None:
    usual, seen = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: object) -> None:
        if category is not PneusaWarning:
            usual(message, category, *place)  # type: ignore[arg-type]
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    warnings.showwarning = show  # type: ignore[assignment]
