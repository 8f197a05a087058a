"""Writes a config for a data module or a model that was made in Python."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pneusa.data.module import PDEData
from pneusa.errors import InputError
from pneusa.models import Direct, PNeuSA
from pneusa.models.base import Model


def arguments_for(
    problem: str | Path | PDEData, model: Model | None
) -> tuple[list[str], dict[str, Any]]:
    """Command-line arguments, and the objects that stand in for parts of the config."""
    if model is not None and not isinstance(model, Model):
        raise InputError(
            f"The model must come from pneusa.models, not be a {type(model).__name__}."
        )
    if isinstance(problem, str | Path):
        return [f"--config={problem}"], {} if model is None else {"model": model}
    if not isinstance(problem, PDEData):
        raise InputError(
            f"Pass a config file or a pneusa.data module, not a {type(problem).__name__}."
        )
    if model is None:
        model = Direct() if problem.problem.equation.unknowns else PNeuSA()
    return [], {"data": problem, "model": model}


def describe(value: Any) -> Any:
    """An object as `class_path` and `init_args`, and anything else as plain YAML."""
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [describe(item) for item in value]
    if isinstance(value, np.generic):
        return describe(value.item())
    if isinstance(value, Path | complex):
        return str(value)
    try:
        return json.loads(json.dumps(value))
    except TypeError:
        kind = type(value)
        # pneusa's classes go by their public names.
        module = (
            ".".join(kind.__module__.split(".")[:2])
            if kind.__module__.startswith("pneusa.")
            else kind.__module__
        )
        return {
            "class_path": f"{module}.{kind.__qualname__}",
            "init_args": describe(getattr(value, "init_args", {})),
        }
