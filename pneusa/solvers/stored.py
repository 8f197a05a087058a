"""What a config or a run folder says about a simulator, read without Lightning."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pneusa import config
from pneusa.config import STEPPING
from pneusa.equations.operators import TIME
from pneusa.errors import InputError
from pneusa.problem.case import Case
from pneusa.problem.conditions import lacking_terms
from pneusa.problem.experiments import grouped
from pneusa.problem.extension import extended
from pneusa.problem.functions import signature
from pneusa.problem.learned import LearnedFields, profile_of, table_of, with_learned
from pneusa.problem.paper import CASES
from pneusa.problem.posing import pose
from pneusa.problem.problem import Problem
from pneusa.problem.schema import TrainingSettings
from pneusa.solvers.closure import to_precision
from pneusa.solvers.time_grid import Stepping
from pneusa.storage.formats import BEST_CHECKPOINT, CONFIG, LAST_CHECKPOINT, read_checkpoint

_METHOD_KEYS = ("inputs", "targets", "interpolation")
# Each model's method, and the weight of its closure unless the config gives one.
_MODELS = {"PNeuSA": ("perturbative", 1.0), "NeuSA": ("neusa", 0.1), "Direct": ("direct", 1.0)}


@dataclass
class Setup:
    """A simulator's parts. `weights` are its closure's, to be loaded once that is built."""

    problem: Problem
    output_times: np.ndarray
    method: str
    options: dict[str, Any]
    stepping: Stepping
    closure: nn.Module | None
    epsilon: float | None
    weights: dict[str, Tensor] = field(default_factory=dict)

    def load_weights(self) -> None:
        if self.closure is None or not self.weights:
            return
        floats = (weight.dtype for weight in self.weights.values() if weight.is_floating_point())
        try:
            to_precision(self.closure, next(floats, torch.float32))
            self.closure.load_state_dict(self.weights)
        except RuntimeError:
            raise InputError(
                "The run's closure doesn't fit these settings. Keep its equation, method, inputs "
                "and, for a spectral network, its points."
            ) from None


def read_config(name: str | Path) -> dict[str, Any]:
    """A merged config. That of a run folder has the run's own checkpoint as `ckpt_path`."""
    path = config.find(str(name))
    contents, own = config.merge(config.read(path)), path.parent / LAST_CHECKPOINT
    if contents.get("ckpt_path") == config.BEST:
        contents["ckpt_path"], own = None, path.parent / BEST_CHECKPOINT
    is_trained = path.name == CONFIG and own.is_file()
    return contents | ({"ckpt_path": str(own)} if is_trained else {})


def read_setup(
    contents: Mapping[str, Any], changes: Mapping[str, Any], *, takes_tensors: bool = False
) -> Setup:
    """From a merged config, with any points still to be chosen.

    A simulator that `takes_tensors` on the config's points keeps their series, unless its closure
    was trained between walls.
    """
    model, given = config.class_name(contents["model"]), contents["model"]["init_args"]
    if model not in _MODELS and "method" not in changes:
        raise InputError(f"A {model} is no simulator. Pass method='direct' for its equation.")
    method, epsilon = _MODELS.get(model, ("", 0.0))
    if changes.get("method", method) != method:
        # A closure belongs to its method.
        method, given = changes["method"], {k: given[k] for k in STEPPING if k in given}
        state: dict[str, Any] = {}
    else:
        state = read_checkpoint(contents["ckpt_path"])[1] if contents.get("ckpt_path") else {}
    own = {"method", "closure", "epsilon", *STEPPING, *_METHOD_KEYS}
    with lacking_terms(bool(state and given.get("discover"))):
        case = _case(contents["data"], {k: v for k, v in changes.items() if k not in own})
    if learned := state.get("pneusa", {}):
        case.take_bases(**learned["bases"])
    elif takes_tensors:
        walled = [name for name in case.bases["between_walls"] if name in case.problem.chosen]
        case.take_bases(walled, plain_layers=False)
    problem = case.problem
    findings = learned.get("findings") or {}
    is_dropped = given.get("guard", True) and not (findings.get("guard") or {}).get("helps", True)
    if not is_dropped and findings.get("discovery"):
        problem = extended(problem, findings["discovery"]["added"])
    if not is_dropped and findings and (findings["constants"] or findings["fields"]):
        problem = _as_fitted(problem, findings["constants"], findings["fields"])
    problem = problem.select(range(case.test_problem.samples[-1] + 1))
    stepping = Stepping(**{k: given[k] for k in STEPPING if k in given})
    stepping = stepping.as_trained(learned.get("stepping"))
    stepping = replace(stepping, **{k: changes[k] for k in STEPPING if k in changes})
    closure = changes["closure"] if "closure" in changes else _closure(given, learned, problem)
    epsilon = given.get("epsilon", epsilon)
    if (verdict := learned.get("verdict")) and epsilon:
        is_kept = verdict["residual_ratio"] < 1 or not given.get("guard", True)
        epsilon = (verdict["epsilon"] if epsilon == "auto" else epsilon) * is_kept
    epsilon = 0 if closure is None or is_dropped else 1 if epsilon == "auto" else epsilon
    weights = {} if "closure" in changes else state.get("state_dict", {})
    return Setup(
        problem,
        case.output_times,
        method,
        {k: value for k, value in {**given, **changes}.items() if k in _METHOD_KEYS},
        stepping,
        closure,
        changes.get("epsilon", epsilon),
        {key.removeprefix("closure."): value for key, value in weights.items()},
    )


def _case(section: Mapping[str, Any], changes: Mapping[str, Any]) -> Case:
    """A simulator is neither scored nor fitted, so the files for that need not be there."""
    path = section["class_path"]
    kind = CASES.get(str(path).removeprefix("pneusa.data."))
    kind = kind or config.import_class(path, "pneusa.data", Case, "data")
    kept = {k: v for k, v in section["init_args"].items() if k not in TrainingSettings.model_fields}
    return kind(**config.with_defaults(kind, {**kept, "reference": "none", **changes}, "data"))


def _as_fitted(given: Problem, constants: Mapping[str, float], fields: LearnedFields) -> Problem:
    """Posed anew, so that a call which changes one constant keeps all else that was learned."""
    settings = {
        **given.settings,
        "constants": {**given.settings["constants"], **grouped(constants)},
    }
    tables = {
        key: table_of(fields[name])
        for key in settings["functions"]
        if (name := signature(key)[0]) in fields
    }
    settings["functions"] = {**settings["functions"], **tables}
    coefficients = {n: profile_of(field) for n, field in fields.items() if n in given.coefficients}
    settings["coefficients"] = {**settings["coefficients"], **coefficients}
    posed = replace(pose(**settings), times=given.times, t_train=given.t_train)
    return with_learned(posed, fields)


def _closure(
    given: Mapping[str, Any], learned: Mapping[str, Any], problem: Problem
) -> nn.Module | None:
    """The config's network, or else the default one that the checkpoint names."""
    trained = learned.get("identity", {}).get("network", "none")
    if trained == "Identity" or (given.get("closure") is None and trained == "none"):
        return None
    spec = {"class_path": trained, "init_args": {}} | (given.get("closure") or {})
    if given.get("closure") is None and learned["identity"]["model"] == "NeuSA":
        sees_time = any(term.has(TIME) for term in problem.equation.explicit)
        spec["init_args"] = {"convention": "neusa", "time": sees_time}
    kind = config.import_class(spec["class_path"], "pneusa.networks", nn.Module, "model.closure")
    return kind(**spec["init_args"])
