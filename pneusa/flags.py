"""Prepares a command line for the argument parser, and shortens the parser's errors."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pneusa import config
from pneusa.errors import InputError, PneusaError

_DATA_FLAG = re.compile(r"--data\.(?:init_args\.)?(\w+)((?:\.[^.]+)*)")
_CLASSES = ("model", "data", "optimizer", "lr_scheduler")
_STEPPING = ("integrator", "step", "substeps", "stride", "tolerance", "memory_budget")


def expand_arguments(arguments: Sequence[str]) -> list[str]:
    """Replaces each --config by its contents, and puts those first so that flags always win."""
    command, *rest = arguments
    given = list(flag_pairs(rest))
    names = [value or "" for flag, value in given if flag in ("--config", "-c")]
    flags = [(flag, value) for flag, value in given if flag not in ("--config", "-c")]
    if not names and (checkpoint := dict(flags).get("--ckpt_path")):
        folders = (Path(checkpoint), Path(checkpoint).parent.parent)
        names = [str(folder) for folder in folders if (folder / "config.yaml").is_file()][:1]
    if not all(names) or not (names or flags):
        raise InputError(f"Say what to solve, as in: pneusa {command} --config klein_gordon")
    configs = [config.read(config.find(name)) for name in names]
    asked = [*(contents.get("ckpt_path") for contents in configs), dict(flags).get("--ckpt_path")]
    if command != "fit" and next(filter(None, asked[::-1]), None) == config.BEST:
        if not names:
            raise InputError("--ckpt_path best needs its run: add --config RUN.")
        flags.append(("--ckpt_path", str(config.find(names[-1]).parent / config.BEST_CHECKPOINT)))
    settle_model(configs, dict(flags).get("--model"))
    data: dict[str, Any] = {}
    for contents in configs:
        section = contents.get("data")
        if isinstance(section, dict) and isinstance(
            known := section.get("init_args", section), dict
        ):
            data |= known
    expanded = [command, *(f"--config={json.dumps(contents)}" for contents in configs)]
    for flag, value in flags:
        match = _DATA_FLAG.fullmatch(flag)
        if match and value is not None and (match[2] or value.lstrip().startswith("{")):
            # The parser would replace all of `constants` for --data.constants.nu.
            name, keys = match[1], match[2].split(".")[1:]
            merged = _with_value(data.get(name), keys, config.parse_yaml(value, flag))
            data[name] = config.with_absolute_paths(merged, Path.cwd())
            flag, value = f"--data.{name}", json.dumps(data[name])
        expanded.append(flag if value is None else f"{flag}={value}")
    return expanded


def settle_model(configs: list[dict[str, Any]], flag: str | None) -> None:
    """The model is PNeuSA unless named. One named by flag keeps only the configs' time stepping.

    The parser would carry every setting of one class over to another that shares its name.
    """
    sections = [c["model"] for c in configs if isinstance(c.get("model"), dict)]
    if flag is None:
        named = any(isinstance(c.get("model"), str) for c in configs)
        if not named and not any("class_path" in section for section in sections):
            configs[:] = configs or [{}]
            given = configs[0].get("model") or {}
            if isinstance(given, dict):
                arguments = given if "init_args" in given else {"init_args": given}
                configs[0]["model"] = {"class_path": "pneusa.models.PNeuSA", **arguments}
        return
    for section in sections:
        same = str(section.get("class_path")).rpartition(".")[2] == flag.rpartition(".")[2]
        if not same and re.fullmatch(r"[\w.]+", flag):
            given = section.get("init_args") or {}
            kept = {key: given[key] for key in _STEPPING if key in given}
            section.update(class_path=flag, init_args=kept)


def flag_pairs(arguments: list[str]) -> Iterator[tuple[str, str | None]]:
    """Flags with their values. A value may start with a minus sign, as an expression can."""
    while arguments:
        flag, equals, value = arguments.pop(0).partition("=")
        if equals:
            yield flag, value
        elif arguments and not arguments[0].startswith("--") and flag not in ("-h", "--help"):
            yield flag, arguments.pop(0)
        else:
            yield flag, None


def _with_value(mapping: Any, keys: list[str], value: Any) -> Any:
    if not keys:
        return value
    mapping = mapping if isinstance(mapping, dict) else {}
    return mapping | {keys[0]: _with_value(mapping.get(keys[0]), keys[1:], value)}


def condense(error: BaseException) -> PneusaError:
    """Our own error if the parser wrapped one, and else the gist of the parser's."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, PneusaError):
            return cause
        cause = cause.__cause__ or cause.__context__
    text = str(error)
    keys = [key for key in re.findall(r'Parser key "([\w.]+)"', text) if key != "init_args"]
    setting = ".".join(keys).replace(".init_args", "").removeprefix("fit.").removeprefix("test.")
    expected = re.findall(
        r"Expected an? (?:<class '|typing\.)?(.+?)(?:'>)?(?:\. Got value.*)?$", text, re.M
    )
    given = re.findall(r"(?:Given value|Got value): (.*)", text)
    specific = re.findall(
        r"(?im)^[\s-]*(.*(?:not accepted|not expected|required|import|subclass|unrecognized).*)$",
        text,
    )
    if specific:
        # Of a setting that may be of two classes, one complaint is only that it is not the other.
        gist = ([line for line in specific if "subclass of Reduce" not in line] or specific)[-1]
    elif expected and given:
        kinds = [kind for kind in dict.fromkeys(expected) if kind != "NoneType"]
        gist = f"expected {' or '.join(kinds)}, but got {given[0]}"
    else:
        gist = " ".join(text.split())
    where = f"{setting}: " if setting else ""
    listing = f"--{keys[0]}.help CLASS" if keys and keys[0] in _CLASSES else "--help"
    return InputError(
        f"{where}{gist[:300].rstrip('.')}. See `pneusa fit {listing}` for the settings."
    )
