"""What a config or a run folder says about a simulator, read without Lightning."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pneusa import config
from pneusa.equations.operators import TIME
from pneusa.errors import InputError, suggest
from pneusa.problem.case import Case
from pneusa.problem.extension import extended
from pneusa.problem.learned import LearnedFields, profile_of, with_learned
from pneusa.problem.paper import CASES
from pneusa.problem.posing import pose
from pneusa.problem.problem import Problem
from pneusa.problem.settings import mapping
from pneusa.solvers.closure import to_precision
from pneusa.solvers.time_grid import Stepping

CHECKPOINT_FORMAT = 1

STEPPING_KEYS = [entry.name for entry in fields(Stepping)]
_METHOD_KEYS = ("inputs", "targets", "interpolation")
# Each model's method, and the weight of its closure unless the config gives one.
_MODELS = {"PNeuSA": ("perturbative", 1.0), "NeuSA": ("neusa", 0.1), "Direct": ("direct", 1.0)}


def read_checkpoint(path: str | Path) -> tuple[Path, dict[str, Any]]:
    """A checkpoint file, or a run folder's last one, and its contents. No code is unpickled."""
    file = Path(path).expanduser().resolve()
    file = file / "checkpoints" / "last.ckpt" if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"ckpt_path {file} does not exist. Pass a run's checkpoints/last.ckpt.")
    try:
        contents = torch.load(file, weights_only=True, map_location="cpu")
        written = contents["pneusa"]["format"]
    except Exception:  # torch.load raises whatever a damaged file leads its readers to.
        raise InputError(
            f"ckpt_path {file} is damaged, or not pneusa's. Pass a run's checkpoints/last.ckpt."
        ) from None
    if written != CHECKPOINT_FORMAT:
        raise InputError(f"ckpt_path {file} was written by a later version of pneusa. Upgrade.")
    return file, contents


def section(contents: Mapping[str, Any], name: str, default: str) -> tuple[str, dict[str, Any]]:
    """The class path and the arguments of a config's `model`, `data` or `closure`."""
    given = contents.get(name)
    given = {"class_path": given} if isinstance(given, str) else dict(mapping(given, name))
    path, arguments = given.pop("class_path", default), given.pop("init_args", None)
    return str(path), {**mapping(arguments, f"{name}.init_args"), **given}


def read_case(contents: Mapping[str, Any], changes: Mapping[str, Any]) -> Case:
    path, arguments = section(contents, "data", "Custom")
    name = path.removeprefix("pneusa.data.")
    kind = CASES[name] if name in CASES else _imported(path, "pneusa.data", "data")
    known: dict[str, inspect.Parameter] = {}
    for owner in kind.__mro__:
        parameters = [*inspect.signature(owner.__init__).parameters.values()][1:]  # type: ignore[misc]
        known = {
            p.name: p for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)
        } | known
        if "__init__" in vars(owner) and all(p.kind != p.VAR_KEYWORD for p in parameters):
            break
    needed = [name for name, parameter in known.items() if parameter.default is parameter.empty]
    return kind(**mapping({**arguments, **changes}, "data", known, needed))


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
    """A config's contents. Those of a run folder have the run's own checkpoint as `ckpt_path`."""
    path = config.find(str(name))
    contents, last = config.read(path), path.parent / "checkpoints" / "last.ckpt"
    if contents.get("ckpt_path") == config.BEST:
        contents["ckpt_path"], last = None, path.parent / config.BEST_CHECKPOINT
    is_trained = path.name == "config.yaml" and last.is_file()
    return contents | ({"ckpt_path": str(last)} if is_trained else {})


def read_setup(contents: Mapping[str, Any], changes: Mapping[str, Any]) -> Setup:
    model, given = section(contents, "model", "PNeuSA")
    if (model := model.removeprefix("pneusa.models.")) not in _MODELS and "method" not in changes:
        raise InputError(f"A {model} is no simulator. Pass method='direct' for its equation.")
    method, epsilon = _MODELS.get(model, ("", 0.0))
    if changes.get("method", method) != method:
        # A closure belongs to its method.
        method, given = changes["method"], {k: given[k] for k in STEPPING_KEYS if k in given}
        state: dict[str, Any] = {}
    else:
        state = read_checkpoint(contents["ckpt_path"])[1] if contents.get("ckpt_path") else {}
    own = {"method", "closure", "epsilon", *STEPPING_KEYS, *_METHOD_KEYS}
    # A simulator is neither scored nor fitted, so the files for that need not be there.
    scoring = {"observations", "learn", "priors", "fine_points", "t_train", "score"}
    data = section(contents, "data", "")[1]
    unused = dict.fromkeys(scoring & data.keys()) | {"reference": "none"}
    case = read_case(contents, unused | {k: v for k, v in changes.items() if k not in own})
    problem = case.problem
    learned = state.get("pneusa", {})
    findings = learned.get("findings") or {}
    is_dropped = given.get("guard", True) and not (findings.get("guard") or {}).get("helps", True)
    if not is_dropped and findings.get("discovery"):
        problem = extended(problem, findings["discovery"]["added"])
    if not is_dropped and (findings.get("constants") or findings.get("fields")):
        problem = _as_fitted(problem, findings["constants"], findings.get("fields", {}))
    problem = problem.select(range(case.test_problem.samples[-1] + 1))
    stepping = Stepping(**{k: given[k] for k in STEPPING_KEYS if k in given})
    stepping = stepping.as_trained(learned.get("stepping"))
    stepping = replace(stepping, **{k: changes[k] for k in STEPPING_KEYS if k in changes})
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


def _as_fitted(given: Problem, constants: Mapping[str, float], fields: LearnedFields) -> Problem:
    """Posed anew, so that a call which changes one constant keeps all else that was learned."""
    settings = {**given.settings, "constants": {**(given.settings["constants"] or {}), **constants}}
    coefficients = {n: profile_of(field) for n, field in fields.items() if n in given.coefficients}
    settings["coefficients"] = {**(settings["coefficients"] or {}), **coefficients}
    posed = replace(pose(**settings), times=given.times, t_train=given.t_train)
    return with_learned(posed, fields)


def _closure(
    given: Mapping[str, Any], learned: Mapping[str, Any], problem: Problem
) -> nn.Module | None:
    """The config's network, or else the default one that the checkpoint names."""
    trained = learned.get("identity", {}).get("network", "none")
    if trained == "Identity" or (given.get("closure") is None and trained == "none"):
        return None
    path, arguments = section(given, "closure", trained)
    if given.get("closure") is None and learned["identity"]["model"] == "NeuSA":
        arguments = {
            "convention": "neusa",
            "time": any(t.has(TIME) for t in problem.equation.explicit),
        }
    return _imported(path, "pneusa.networks", "model.closure")(**arguments)


def _imported(path: str, package: str, setting: str) -> Any:
    """The class that a config names, as LightningCLI would find it."""
    module, _, name = path.rpartition(".")
    try:
        found = vars(import_module(module or package))
    except ImportError as error:
        raise InputError(f"{setting}: '{path}' can't be imported ({error}).") from None
    wanted = nn.Module if setting == "model.closure" else Case
    kinds = {n: v for n, v in found.items() if inspect.isclass(v) and issubclass(v, wanted)}
    if name not in kinds:
        raise InputError(f"{setting}: '{path}' is no such class. {suggest(name, kinds)}")
    return kinds[name]
