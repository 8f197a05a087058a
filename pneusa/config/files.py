"""Finds and reads config files, as people save and type them."""

import json
import re
from difflib import get_close_matches
from importlib import resources
from pathlib import Path
from typing import Any, ClassVar

import yaml

from pneusa.errors import InputError
from pneusa.storage.formats import CONFIG, migrate_config

# As a `ckpt_path`, this word names the checkpoint that validated best.
BEST = "best"
_MAX_BYTES = 2**22


class _Loader(yaml.SafeLoader):
    """1e-3 is a number; `on`, `no`, dates and 1:30 are text; a key may appear only once."""

    yaml_implicit_resolvers: ClassVar = {  # type: ignore[misc]
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.tag.endswith(":merge"):
                continue
            problem = None
            if key.value in seen:
                problem = f"the key '{key.value}' appears twice; keep one"
            elif node.flow_style and key.value.count(")") > key.value.count("("):
                problem = "inside {…}, an expression with a comma must be in quotes"
            if problem:
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
            key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


for _tag, _pattern, _first in (
    ("bool", r"true|True|TRUE|false|False|FALSE", "tTfF"),
    ("int", r"[-+]?(0|[1-9][0-9_]*)", "-+0123456789"),
    ("float", r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", "-+.0123456789"),
):
    _Loader.add_implicit_resolver(
        f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), _first
    )


def packaged() -> dict[str, Path]:
    root = Path(str(resources.files("pneusa.configs")))
    return {p.relative_to(root).with_suffix("").as_posix(): p for p in sorted(root.rglob("*.yaml"))}


def find(name: str, *, beside: Path | None = None) -> Path:
    """An existing file wins over a packaged config of that name."""
    path = (beside or Path()) / Path(name).expanduser()
    known = packaged()
    if path.is_file():
        return path.resolve()
    if found := known.get(name.removeprefix("configs/").removesuffix(".yaml")):
        return found
    if (path / CONFIG).is_file():
        return (path / CONFIG).resolve()
    close = get_close_matches(name, known, n=1)
    hint = f"Did you mean '{close[0]}'?" if close else "`pneusa --help` lists the packaged ones."
    raise InputError(f"The config '{name}' is neither a file nor packaged. {hint}")


def read(path: Path) -> dict[str, Any]:
    """The config's contents, with every path made absolute."""
    from pneusa.io import read_text  # Here, so that `pneusa --help` waits for no reader.

    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is too large to be a config. Pass a YAML file.")
    text = read_text(path)
    # What comes along with a config that is copied from a page or a word processor.
    text = re.sub(r"(?m)^```\w*(?=\s*$)", "", text.replace("\N{NO-BREAK SPACE}", " "))
    text = re.sub(r"(?m)^( *\w+: +)[“‘]([^'\n]*)[”’](?=\s*$)", r"\1'\2'", text)
    contents = parse_yaml(text, str(path))
    if not isinstance(contents, dict):
        raise InputError(f"{path} must hold keys and values, such as `model:` and `data:`.")
    return with_absolute_paths(migrate_config(path, text, contents), path.resolve().parent)


def parse_yaml(text: str, source: str) -> Any:
    # A tab can't indent YAML, but is harmless anywhere else.
    text = re.sub(r"(?<=\S)[ \t]*\t[ \t]*", " ", re.sub(r"(?m)^[ \t]+(?=\r?$|#)", "", text))
    try:
        contents = yaml.load(text, Loader=_Loader)
        size = 0
        for piece in json.JSONEncoder().iterencode(contents):
            if (size := size + len(piece)) > 4 * _MAX_BYTES:
                raise ValueError("its aliases expand to too much")
    except yaml.MarkedYAMLError as error:
        place = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(f"{source}{place}: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{source} is not usable YAML: {str(error).splitlines()[0]}.") from None
    return contents


def with_absolute_paths(value: Any, folder: Path, key: str = "", group: str = "") -> Any:
    """`value` stands under `key`, and that in the mapping called `group`."""
    if isinstance(value, dict):
        group = group if key == "init_args" else key
        return {name: with_absolute_paths(v, folder, name, group) for name, v in value.items()}
    if isinstance(value, list):
        return [with_absolute_paths(item, folder, key, group) for item in value]
    if not isinstance(value, str) or (key, value) == ("ckpt_path", BEST):
        return value
    if key in ("path", "ckpt_path", "out"):
        return str((folder / Path(value).expanduser()).resolve())
    # These take a word, such as `none`, or a file's name by itself.
    takes_file = f"{group}.{key}".endswith(("data.reference", "data.observations"))
    is_file = takes_file and not value.isidentifier()
    return with_absolute_paths({"path": value}, folder) if is_file else value
