"""`pneusa simulate`: the direct solve alone, for one state or a data set. It needs no Lightning."""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from pydantic import Field

from pneusa import config
from pneusa.app.flags import Command, read_value
from pneusa.app.folders import Claim
from pneusa.app.hardware import choose_accelerator, dtype_of
from pneusa.app.messages import explaining_failures
from pneusa.config.schema import Schema
from pneusa.errors import BlowUpError, InputError, noting_warnings
from pneusa.evaluation.run_folder import (
    describe_steps,
    device_name,
    solution_dataset,
    write_dataset,
    write_metrics,
)
from pneusa.evaluation.scores import at_times
from pneusa.machine.clock import clock
from pneusa.machine.memory import check_memory
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.schema import TrainingSettings
from pneusa.progress import progress, quietly, say
from pneusa.solvers.scales import why_double
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.stored import read_config, read_setup
from pneusa.solvers.time_grid import TimeGrid
from pneusa.storage.formats import FORMATS, SOLUTION

_USAGE = """\
usage: pneusa simulate --config CONFIG [options]

Solves the config's equation directly for each of its states, and writes solution.nc as it goes.
Nothing is scored. Given the run folder of a `Direct` model, it uses what that run learned.

  --out DIR                        the run folder; by default a new one in runs/
  --animate true                   also write figures/fields.gif
  --save_figures false             leave out figures/fields.png
  --data.KEY VALUE                 as for `fit`; --data.train_states is the number of states
  --model.KEY VALUE                integrator, step, substeps, tolerance, stride or compile
  --trainer.precision 64-true      32-true by default
  --trainer.accelerator cpu|gpu    by default a GPU if there is one
"""
# The keys of a config, and the settings of its data, that only `fit` and `test` use.
_UNUSED = ("seed_everything", "save_solution", "optimizer", "lr_scheduler")
_UNUSED_DATA = (*TrainingSettings.model_fields, "background_modes", "background_coefficients")
# Values in a batch of states, and in its outputs: for a CPU and its cache, and for a GPU.
_BATCH_VALUES = ((2**16, 2**24), (2**22, 2**28))

Batch = dict[str, np.ndarray]


class _TrainerSettings(Schema):
    precision: str = "32-true"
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
        simulation = _Simulation(Simulator.of_setup(setup), setup.output_times, read.trainer)
        claim = Claim.of(settings, read.out, config.class_name(read.data), Path("runs"))
        folder = claim.folder
        if claim.finished_before_requeue:
            claim.say_that_it_stays()
            return folder
        with claim.held(lambda: settings):
            simulation.write(folder / SOLUTION)
            if read.save_figures or read.animate:
                simulation.draw(folder / "figures", read.save_figures, read.animate)
            write_metrics(folder, metrics := simulation.metrics())
    used, seconds = metrics["integrator"], metrics["seconds"]["direct"]
    say(
        f"Solved {metrics['states']} state(s) in {seconds:.2f} s on {metrics['device']}, "
        f"with {used['name']} in {used['steps']} steps."
    )
    if "precision_note" in metrics:
        say(f"Double precision was used, as {metrics['precision_note']}.")
    say(f"Run folder: {folder}")
    return folder


class _Simulation:
    """Solves a problem's states a batch at a time, so that memory doesn't grow with them."""

    def __init__(self, simulator: Simulator, times: np.ndarray, trainer: _TrainerSettings) -> None:
        self.simulator, self.times, problem = simulator, times, simulator.problem
        self.device, self.dtype = _device(trainer.accelerator), dtype_of(trainer.precision)
        first = Discretisation(problem.select(problem.samples[:16]))
        values = torch.tensor(first.problem.initial_values()).transpose(0, 1)
        self.why_double = why_double(first, values) if self.dtype == torch.float32 else None
        self.dtype = torch.float64 if self.why_double else self.dtype
        simulator.stepping = simulator.with_integrator(first, first.initial_state())
        each = len(problem.equation.state) * prod(problem.points)
        check_memory(
            2.0 * each * len(problem.times) * self.dtype.itemsize,
            "One state's solution",
            self.device,
        )
        at_once, in_all = _BATCH_VALUES[self.device.type != "cpu"]
        self.size = max(1, min(at_once // each, in_all // (each * len(problem.times))))
        self.seconds, self.shown = 0.0, Batch()
        self.time_grids: list[TimeGrid] = []

    def write(self, path: Path) -> None:
        problem = self.simulator.problem
        frame = solution_dataset(problem, problem.samples, self.times, {}, "direct")
        write_dataset(path, frame, map(self._labelled, self._batches()))

    def _labelled(self, batch: Batch) -> xr.Dataset:
        problem = self.simulator.problem
        fields, space = problem.equation.components, [axis.name for axis in problem.axes]
        self.shown = self.shown or {name: batch[name][:1].copy() for name in fields}
        dataset = xr.Dataset(
            {n: (["sample", *["t"] * (n in fields), *space], values) for n, values in batch.items()}
        )
        return dataset if len(problem.samples) > 1 else dataset.squeeze("sample")

    def draw(self, folder: Path, figure: bool, animation: bool) -> None:
        from pneusa.evaluation import figures

        axes = self.simulator.problem.axes
        frames = figures.frames_of(self.shown, self.times, {axis.name: axis.shown for axis in axes})
        if figure:
            figures.write_figure(figures.solution_figure(frames), folder / "fields.png")
        if animation:
            figures.write_animation(frames, folder / "fields.gif")

    def metrics(self) -> dict[str, Any]:
        return {
            "format": FORMATS["metrics"],
            "reference": "none",
            "reference_note": "none",
            "method": "direct",
            "states": len(self.simulator.problem.samples),
            "seconds": {"direct": self.seconds},
            "integrator": describe_steps(max(self.time_grids, key=lambda grid: len(grid.nodes))),
            "device": device_name(self.device),
            "precision": str(self.dtype).removeprefix("torch."),
        } | ({"precision_note": self.why_double} if self.why_double else {})

    @torch.no_grad()
    def _batches(self) -> Iterator[Batch]:
        simulator, problem = self.simulator, self.simulator.problem
        # A data set needs its inputs: the coefficient fields that differ by state.
        two = problem.select(problem.samples[:2]).bindings()
        fields_of_two = {name: profile(two) for name, profile in problem.coefficients.items()}
        drawn = [n for n, v in fields_of_two.items() if v.dim() > len(problem.axes) and len(v) > 1]
        starts = range(0, len(problem.samples), self.size)
        for start in progress(starts, "batches" if len(starts) > 1 else None):
            chosen = problem.select(problem.samples[start : start + self.size])
            discrete, started = Discretisation(chosen, self.dtype, self.device), clock(self.device)
            try:
                initial = discrete.initial_state()
                states, time_grid = simulator.solve(discrete, initial, label="solve")
            except BlowUpError as error:
                which = f"Among the states {chosen.samples[0]} to {chosen.samples[-1]}: "
                raise BlowUpError(which * (len(problem.samples) > 1) + str(error)) from None
            fields = discrete.results(at_times(states, problem.times, self.times), self.times)
            batch = {name: values.cpu().numpy() for name, values in fields.items()}
            self.seconds += clock(self.device) - started
            self.time_grids.append(time_grid)
            simulator.check_solution(
                discrete, states, self.dtype, "Use --trainer.precision 64-true."
            )
            shape = (len(chosen.samples), *problem.points)
            yield batch | {
                name: chosen.coefficients[name](chosen.bindings()).expand(shape).numpy()
                for name in drawn
            }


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
