"""`pneusa simulate`: the direct solve alone, for one state or a data set. It needs no Lightning."""

from pathlib import Path
from typing import Any

import torch
from pydantic import Field

from pneusa import config
from pneusa.app.flags import Command, read_value
from pneusa.app.folders import Claim
from pneusa.app.hardware import choose_accelerator
from pneusa.app.messages import explaining_failures
from pneusa.app.simulation import Simulation
from pneusa.config.schema import Schema
from pneusa.errors import InputError, noting_warnings
from pneusa.evaluation.run_folder import write_metrics
from pneusa.problem.schema import TrainingSettings
from pneusa.progress import quietly, say
from pneusa.solvers.stored import read_config, read_setup
from pneusa.spaces.precision import dtype_of
from pneusa.storage.formats import SOLUTION

_USAGE = """\
usage: pneusa simulate --config CONFIG [options]

Solves the config's equation directly for each of its states, and writes solution.nc as it goes.
A finer solve of the hardest state estimates the error. Given the run folder of a `Direct` model, it
uses what that run learned.

  --out DIR                        the run folder; by default a new one in runs/
  --animate true                   also write figures/fields.gif
  --save_figures false             leave out figures/fields.png
  --data.KEY VALUE                 as for `fit`; --data.train_states is the number of states
  --model.KEY VALUE                integrator, step, substeps, tolerance, stride or compile
  --data.estimate_error false      leave out the finer solve
  --trainer.precision 32-true      double by default; 64-true also stores a set in double
  --trainer.accelerator cpu|gpu    by default a GPU if there is one
"""
# The keys of a config, and the settings of its data, that only `fit` and `test` use.
_UNUSED = ("seed_everything", "save_solution", "optimizer", "lr_scheduler")
_UNUSED_DATA = {*TrainingSettings.model_fields, "background_modes", "background_coefficients"}
_UNUSED_DATA -= {"estimate_error"}


class _TrainerSettings(Schema):
    precision: str | None = None
    accelerator: str = "auto"
    enable_progress_bar: bool = True


class _Settings(Schema):
    out: str | None = None
    ckpt_path: str | None = None
    save_figures: bool = True
    animate: bool = False
    trainer: _TrainerSettings = Field(default_factory=_TrainerSettings)
    model: dict[str, Any]
    data: dict[str, Any]


def run(command: Command) -> Path | None:
    if any(flag in ("-h", "--help") for flag, _ in command.flags):
        say(_USAGE)
        return None
    read = _read_settings(command)
    settings = read.model_dump(exclude={"out"})
    with noting_warnings(), quietly(not read.trainer.enable_progress_bar), explaining_failures():
        # An untrained closure would only add noise.
        changes = {"method": "direct"} | ({} if read.ckpt_path else {"closure": None})
        setup = read_setup(settings, changes)
        device, precision = _device(read.trainer.accelerator), read.trainer.precision
        dtype = None if precision is None else dtype_of(precision)
        scoring = {k: v for k, v in read.data["init_args"].items() if k == "estimate_error"}
        estimates = TrainingSettings.read(scoring, "data").estimate_error
        claim = Claim.of(settings, read.out, config.class_name(read.data), Path("runs"))
        folder = claim.folder
        if claim.finished_before_requeue:
            claim.say_that_it_stays()
            return folder
        with claim.held(lambda: settings):
            simulation = Simulation(setup, dtype, device)
            simulation.write(folder / SOLUTION)
            if read.save_figures or read.animate:
                simulation.draw(folder / "figures", read.save_figures, read.animate)
            metrics = simulation.metrics() | (simulation.estimate() if estimates else {})
            write_metrics(folder, metrics)
    used, seconds = metrics["integrator"], metrics["seconds"]["direct"]
    points, failed = " × ".join(map(str, metrics["points"].values())), len(simulation.failures)
    say(
        f"Solved {metrics['states'] - failed} state(s) in {seconds:.2f} s on {metrics['device']}, "
        f"with {used['name']} in {used['steps']} steps on {points} points."
        + f" {failed} failed."
        * bool(failed)
    )
    if "grid" in metrics["seconds"]:
        say(f"Choosing the points took {metrics['seconds']['grid']:.2f} s.")
    if "estimated_error" in metrics:
        say(f"Estimated error, from a finer solve: {metrics['estimated_error']:.2e}.")
    if "precision_note" in metrics:
        say(f"Double precision was used, as {metrics['precision_note']}.")
    say(f"Run folder: {folder}")
    return folder


def _device(accelerator: str) -> torch.device:
    if (chosen := choose_accelerator(accelerator)) not in ("cpu", "cuda"):
        raise InputError(f"trainer.accelerator must be auto, cpu or gpu, not {accelerator}.")
    return torch.device(chosen)


def _read_settings(command: Command) -> _Settings:
    """A config's settings for training are left out. A flag without effect is refused."""
    contents = {key: value for key, value in command.contents.items() if key not in _UNUSED}
    trainer = contents.get("trainer", {}).items()
    known = _TrainerSettings.model_fields
    contents["trainer"] = {
        key: value for key, value in trainer if key in known and value is not None
    }
    if command.sources:
        contents["ckpt_path"] = read_config(command.sources[-1]).get("ckpt_path")
    is_direct = config.class_name(contents["model"]) == "Direct"
    usable = [*_Settings.model_fields, *(f"model.{key}" for key in config.STEPPING)]
    usable += [f"trainer.{key}" for key in known]
    for flag, _ in command.flags:
        group, _, name = (key := flag.removeprefix("--")).partition(".")
        is_usable = name.split(".")[0] not in _UNUSED_DATA if group == "data" else key in usable
        if not is_usable or key in ("trainer", "data.help") or (key == "model" and not is_direct):
            hint = " Its seed is --data.family_seed." * (key == "seed_everything")
            raise InputError(f"simulate has no use for {flag}.{hint} See `pneusa simulate --help`.")
        if key == "ckpt_path" and not is_direct:
            raise InputError("simulate solves directly, so --ckpt_path must be a Direct model's.")
    for flag, text in command.unread_flags():
        is_path = text is not None and flag in ("--out", "--ckpt_path")
        config.assign(contents, flag[2:], text if is_path else read_value(flag, text))
    if not (is_direct and contents.get("ckpt_path")):
        stepping = {k: v for k, v in contents["model"]["init_args"].items() if k in config.STEPPING}
        contents["model"] = {"class_path": "pneusa.models.Direct", "init_args": stepping}
        contents["ckpt_path"] = None
    return _Settings.read(contents, "The config:")
