"""The stored formats, and the migrations that bring an older file up to date.

A format changes only here: append a migration, which raises the format's number by one, and keep a
run that the last release wrote in `tests/stored/`.
"""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pneusa.errors import InputError

# Within a run folder.
CONFIG, METRICS, SOLUTION = "config.yaml", "metrics.json", "solution.nc"
FIT_TABLE = "fit.csv"
LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
BEST_CHECKPOINT = Path("checkpoints", "best.ckpt")

# The first line of a run's config, which its format's number ends.
CONFIG_HEADER = "# pneusa run, format "

Stored = dict[str, Any]


def _add_missing(contents: Stored, defaults: Stored) -> None:
    contents.update(defaults | contents)


def _checkpoint_2(checkpoint: Stored) -> None:
    """Format 1 gained keys over time. Format 2 has them all, and all under `pneusa`.

    Its networks were trained on the series that the config names, and in layers without a fade.
    """
    state = checkpoint["pneusa"]
    state["is_trained"] = checkpoint.pop("pneusa_is_trained", False)
    _add_missing(state, {"iterations": 0, "validation": None, "optimisation": {}})
    state["bases"] = {"between_walls": [], "plain_layers": True}
    if "findings" in state:
        _add_missing(state, {"val_fraction": 0.0, "optimised_weights": None, "iterates": {}})
    if findings := state.get("findings"):
        _add_missing(findings, {"fields": {}, "segments": 1, "by_gradients": False})
        _add_missing(findings, {"guard": None, "discovery": None})


def _study_2(manifest: Stored) -> None:
    _add_missing(manifest, {"smaller_domain": False})


def _config_2(config: Stored) -> None:
    """Between walls, inverse_laplace guessed its conditions from the fields'. Now that is said.

    A constraint would do for the solve, but a closure may have inverse_laplace(u) as an input.
    """
    data = config["data"]["init_args"]
    if re.search("(?i)inv(erse)?_laplac", json.dumps(data, default=str)):
        for axis in data["axes"].values():
            if str(axis["boundary"]).strip().lower() == "walls":
                axis["inverse_laplace"] = "like_fields"


# The first of each list turns format 1 into format 2, in place.
_MIGRATIONS: dict[str, list[Callable[[Stored], None]]] = {
    "checkpoint": [_checkpoint_2],
    "config": [_config_2],
    "metrics": [],
    "study": [_study_2],
}
FORMATS = {kind: len(migrations) + 1 for kind, migrations in _MIGRATIONS.items()}


def migrate(kind: str, contents: Stored, source: object) -> Stored:
    """Brings the contents of a checkpoint, of metrics.json or of study.json to today's format."""
    header = contents["pneusa"] if kind == "checkpoint" else contents
    number = header.get("format", 1)  # The first studies have no number.
    if number not in range(1, FORMATS[kind] + 1):
        raise InputError(f"{source} was written by a later version of pneusa. Upgrade it.")
    for migration in _MIGRATIONS[kind][number - 1 :]:
        migration(contents)
    header["format"] = FORMATS[kind]
    return contents


def migrate_config(path: Path, text: str, contents: Stored) -> Stored:
    """If it is a run's own. One that a user wrote has no format."""
    is_run = any((path.parent / name).exists() for name in (METRICS, SOLUTION, LAST_CHECKPOINT))
    if path.name == CONFIG and is_run:
        number = re.match(rf"{CONFIG_HEADER}(\d+)", text)
        with suppress(KeyError, TypeError, AttributeError):  # The schema names what is wrong.
            migrate("config", {**contents, "format": int(number[1]) if number else 1}, path)
    return contents


def read_json(kind: str, path: Path) -> Stored:
    """A file that is missing or damaged raises `OSError` or `ValueError`."""
    if not isinstance(contents := json.loads(path.read_bytes()), dict):
        raise ValueError("it holds no keys")
    return migrate(kind, contents, path)


def read_checkpoint(path: str | Path) -> tuple[Path, Stored]:
    """A checkpoint file, or a run folder's last one, and its contents. No code is unpickled."""
    import torch

    file = Path(path).expanduser().resolve()
    file = file / LAST_CHECKPOINT if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"ckpt_path {file} does not exist. Pass a run's checkpoints/last.ckpt.")
    try:
        contents = torch.load(file, weights_only=True, map_location="cpu")
    except Exception:  # torch.load raises whatever a damaged file leads its readers to.
        contents = None
    return file, migrate_checkpoint(contents, f"ckpt_path {file}")


def migrate_checkpoint(contents: Any, source: str) -> Stored:
    try:
        return migrate("checkpoint", contents, source)
    except (KeyError, TypeError, AttributeError, IndexError):
        raise InputError(
            f"{source} is damaged, or not pneusa's. Pass a run's checkpoints/last.ckpt."
        ) from None
