"""Runs a command to its exit code. It imports torch only for the commands that need it."""

import gc
import json
import os
import sys
import warnings
from functools import partial
from importlib import import_module

from pneusa import cluster, ranks, stopping
from pneusa.errors import InputError, PneusaError, PneusaWarning, suggest
from pneusa.flags import expand_arguments, flag_pairs

_COMMANDS = ("fit", "test", "simulate", "study", "report")


def execute(arguments: list[str], *, owns_process: bool) -> int:
    _tolerate_any_console()
    code = _exit_code(arguments)
    if owns_process and (code > 128 or (code and cluster.is_launched())):
        # A usual exit takes seconds to unload torch, and may wait for the other processes.
        sys.stdout.flush()
        os._exit(code)
    return code


def _exit_code(arguments: list[str]) -> int:
    try:
        with stopping.owning_process(stopping.report), warnings.catch_warnings():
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
    except stopping.Stopped as stopped:
        stopping.report(stopped)
        return stopped.exit_code


def _tolerate_any_console() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A console that lacks ε must not end a run.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")


def _dispatch(arguments: list[str]) -> int:
    command = arguments[0]
    if command not in _COMMANDS:
        raise InputError(f"'{command}' is not a command. {suggest(command, _COMMANDS)}")
    if command in ("study", "report"):
        from pneusa.studies import commands

        return getattr(commands, command)(arguments[1:])
    # Before the slow import, so that a mistyped file name is reported at once.
    devices = _devices(expand_arguments(arguments))
    if command != "simulate" and devices > 1 and not cluster.is_launched():
        # At once, so that the ranks don't wait for this process to import torch first.
        ranks.launch(partial(_run, arguments), devices)
    else:
        _run(arguments)
    return 0


def _run(arguments: list[str]) -> None:
    _tolerate_any_console()
    # Imports make a million lasting objects, which the collector would go through again and again.
    gc.disable()
    try:
        with stopping.abruptly():
            module = import_module(f"pneusa.{'simulate' if arguments[0] == 'simulate' else 'app'}")
    finally:
        gc.freeze()
        gc.enable()
    module.run(arguments)


def _devices(arguments: list[str]) -> int:
    """How many are asked for by a plain number, if nothing else may bear on how they start."""
    trainer: dict[str, object] = {}
    for flag, value in flag_pairs(arguments[1:]):
        if value is None or flag == "--trainer" or flag.endswith(("help", "print_config")):
            return 1
        if flag == "--config" and isinstance(section := json.loads(value).get("trainer"), dict):
            trainer |= section
        elif flag.startswith("--trainer."):
            trainer[flag.split(".")[1].rstrip("+")] = value
    devices = str(trainer.get("devices"))
    is_plain = devices.isdecimal() and not trainer.get("plugins")
    return int(devices) if is_plain and int(devices) <= (os.cpu_count() or 1) else 1


def _print_warnings_plainly() -> None:
    usual, seen = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: object) -> None:
        if category is not PneusaWarning:
            usual(message, category, *place)  # type: ignore[arg-type]
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    warnings.showwarning = show  # type: ignore[assignment]
