"""One run of a study, and the key that changes whenever its result could."""

import copy
import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from pneusa import config
from pneusa.studies.schema import Settings

# A sweep makes many runs, and a 2D solution is over 100 MB. A study's `set` can ask for them.
DEFAULTS = {"save_figures": False, "save_solution": False}
# A study shares devices among its cells, not within one.
FORCED = {"trainer.devices": 1, "trainer.enable_progress_bar": False}


@dataclass(frozen=True)
class Cell:
    labels: Settings
    config: str
    settings: Settings
    cuts: tuple[str, ...] = ()
    left_out_by: str | None = None
    seconds: float | None = None

    @property
    def group(self) -> str:
        return str(self.labels["group"])

    @property
    def name(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.labels.items())

    @cached_property
    def merged(self) -> Settings:
        """The config with the settings applied: two ways to say the same thing are one cell."""
        merged = config.read(Path(self.config))
        for dotted, value in (DEFAULTS | self.settings).items():
            node, leaf = config.locate(merged, dotted)
            # The command line merges some mappings and replaces others, so keep both.
            both = isinstance(value, dict) and isinstance(node.get(leaf), dict)
            node[leaf] = copy.deepcopy({"file": node[leaf], "set": value} if both else value)
        return merged

    @cached_property
    def key(self) -> str:
        digest = hashlib.sha256(_version().encode())
        for text in _fingerprints(self.merged):
            digest.update(f"{text}\n".encode())
        return digest.hexdigest()[:16]

    def arguments(self, out: Path) -> list[str]:
        flags = [
            f"--{key}={value if isinstance(value, str) else json.dumps(value, default=str)}"
            for key, value in (DEFAULTS | self.settings | FORCED).items()
        ]
        return ["fit", "--config", self.config, "--out", str(out), *flags]


def _fingerprints(node: Any, place: str = "") -> Iterator[str]:
    """Every value with its place, and for a data file its contents instead of its name."""
    if isinstance(node, dict) and node:
        # The order of axes and equations is part of the problem.
        ordered = place.endswith((".axes", ".equations"))
        for key in node if ordered else sorted(node, key=str):
            yield from _fingerprints(node[key], f"{place}.{key}")
    elif isinstance(node, list) and node:
        for index, item in enumerate(node):
            yield from _fingerprints(item, f"{place}[{index}]")
    elif place.endswith((".path", ".ckpt_path")) and Path(str(node)).is_file():
        with Path(node).open("rb") as file:
            yield f"{place}={hashlib.file_digest(file, 'sha256').hexdigest()}"
    else:
        whole = isinstance(node, float) and node.is_integer()
        yield f"{place}={int(node) if whole else node!r}"


def _version() -> str:
    try:
        return version("pneusa")
    except PackageNotFoundError:
        return "checkout"
