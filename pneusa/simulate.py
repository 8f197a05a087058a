"""`pneusa simulate`: the direct solve alone, for one state or a data set. It needs no Lightning."""

import json
from collections.abc import Iterator, Sequence
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import torch

from pneusa import config
from pneusa.errors import BlowUpError, InputError, noting_warnings, suggest
from pneusa.evaluation.run_folder import (
    METRICS_FORMAT,
    choose_folder,
    claiming,
    describe_steps,
    finished_before_requeue,
    key_of,
    solution_dataset,
    write_atomically,
    write_metrics,
)
from pneusa.evaluation.scores import at_times
from pneusa.flags import expand_arguments, flag_pairs
from pneusa.hardware import choose_accelerator, device_name, explaining_failures
from pneusa.numerics.clock import clock
from pneusa.numerics.memory import check_memory
from pneusa.problem.discretisation import Discretisation
from pneusa.progress import progress, quietly, say
from pneusa.solvers.scales import why_double
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.stored import STEPPING_KEYS, read_config, read_setup, section
from pneusa.solvers.time_grid import TimeGrid
from pneusa.stopping import rescuing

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
_DEFAULTS = {"out": None, "ckpt_path": None, "save_figures": True, "animate": False}
_TRAINER = {"precision": "32-true", "accelerator": "auto", "enable_progress_bar": True}
# What only training and scoring use.
_UNUSED = ("reference", "observations", "learn", "priors", "fine_points", "score", "estimate_error")
_UNUSED_TOO = ("batch_size", "t_train", "background_modes", "background_coefficients")
# Values in a batch of states, and in its outputs: for a CPU and its cache, and for a GPU.
_BATCH_VALUES = ((2**16, 2**24), (2**22, 2**28))

Batch = dict[str, np.ndarray]


def run(arguments: Sequence[str]) -> Path | None:
    """Runs `simulate …` in this process, and returns the run folder."""
    if {"-h", "--help"} & set(arguments):
        say(_USAGE)
        return None
    settings = _read_settings(arguments)
    trainer = settings["trainer"]
    with (
        noting_warnings() as notes,
        quietly(not trainer["enable_progress_bar"]),
        explaining_failures(),
    ):
        # An untrained closure would only add noise.
        changes = {"method": "direct"} | ({} if settings["ckpt_path"] else {"closure": None})
        setup = read_setup(settings, changes)
        simulation = _Simulation(Simulator.of_setup(setup), setup.output_times, trainer)
        name = settings["data"]["class_path"].rpartition(".")[2]
        out = settings.pop("out")
        folder = choose_folder(out, Path("runs"), name, key := key_of(settings))
        if finished_before_requeue(folder, key):
            say(f"The run in {folder} finished before the requeue, and stays as it is.")
            return folder
        with (
            claiming(folder, key, lambda: settings),
            rescuing(lambda: "Run the same command again."),
        ):
            write_atomically(folder / "solution.nc", simulation.write)
            if settings["save_figures"] or settings["animate"]:
                simulation.draw(folder / "figures", settings["save_figures"], settings["animate"])
            write_metrics(folder, (metrics := simulation.metrics()) | {"warnings": notes})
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

    def __init__(self, simulator: Simulator, times: np.ndarray, trainer: dict[str, Any]) -> None:
        self.simulator, self.times, problem = simulator, times, simulator.problem
        self.device, self.dtype = _device(trainer["accelerator"]), _dtype(trainer["precision"])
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
        problem, batches = self.simulator.problem, self._batches()
        first = next(batches)
        self.shown = {name: first[name][:1].copy() for name in problem.equation.components}
        frame = solution_dataset(problem, problem.samples, self.times, {}, "direct")
        frame.to_netcdf(path, engine="h5netcdf")
        dims = [
            d for d in ("sample", "t", *(axis.name for axis in problem.axes)) if d in frame.dims
        ]
        with h5netcdf.File(path, "a") as file:
            variables = {
                name: file.create_variable(
                    name, [d for d in dims if d != "t" or name in self.shown], values.dtype
                )
                for name, values in first.items()
            }
            for index, batch in enumerate(chain([first], batches)):
                rows = slice(index * self.size, (index + 1) * self.size)
                for name, values in batch.items():
                    if "sample" in dims:
                        variables[name][rows] = values
                    else:
                        variables[name][...] = values[0]

    def draw(self, folder: Path, figure: bool, animation: bool) -> None:
        from pneusa.evaluation.figures import frames_of, solution_figure, write_animation

        folder.mkdir(exist_ok=True)
        axes = self.simulator.problem.axes
        frames = frames_of(self.shown, self.times, {axis.name: axis.shown for axis in axes})
        if figure:
            solution_figure(frames).savefig(folder / "fields.png", dpi=110)
        if animation:
            write_animation(frames, folder / "fields.gif")

    def metrics(self) -> dict[str, Any]:
        return {
            "format": METRICS_FORMAT,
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


def _dtype(precision: object) -> torch.dtype:
    known = {"32": torch.float32, "64": torch.float64}
    if (bits := str(precision or 32).removesuffix("-true")) not in known:
        raise InputError(
            f"trainer.precision {precision} is too coarse for spectral derivatives. "
            "Use 32-true or 64-true."
        )
    return known[bits]


def _device(accelerator: str) -> torch.device:
    if (chosen := choose_accelerator(accelerator)) not in ("cpu", "cuda"):
        raise InputError(f"trainer.accelerator must be auto, cpu or gpu, not {accelerator}.")
    return torch.device(chosen)


def _read_settings(arguments: Sequence[str]) -> dict[str, Any]:
    """The configs and the flags as one config. A flag that would have no effect is refused."""
    settings: dict[str, Any] = {**_DEFAULTS, "trainer": dict(_TRAINER)}
    model, data = (
        ("pneusa.models.PNeuSA", dict[str, Any]()),
        ("pneusa.data.Custom", dict[str, Any]()),
    )
    for flag, text in flag_pairs(expand_arguments(arguments)[1:]):
        key = flag.removeprefix("--").replace(".init_args.", ".")
        if text is None:
            raise InputError(f"{flag} needs a value. See `pneusa simulate --help`.")
        value = json.loads(text) if key == "config" else config.parse_yaml(text, flag)
        group, _, name = key.partition(".")
        if key == "config":
            known = [*settings, "model", "data", "seed_everything", "save_solution"]
            known += ["optimizer", "lr_scheduler"]
            for unknown in value.keys() - {*known}:
                raise InputError(
                    f"The config has the unknown key '{unknown}'. {suggest(unknown, known)}"
                )
            settings |= {k: value[k] for k in _DEFAULTS if value.get(k) is not None}
            given = value.get("trainer") or {}
            settings["trainer"] |= {k: given[k] for k in _TRAINER if given.get(k) is not None}
            model, data = (
                (found[0], earlier[1] | found[1])
                for earlier, part in ((model, "model"), (data, "data"))
                for found in [section(value, part, earlier[0])]
            )
        elif key in ("save_figures", "animate") and not isinstance(value, bool):
            raise InputError(f"{flag} must be true or false, not {text}.")
        elif key in _DEFAULTS:
            settings[key] = value if isinstance(value, bool) else text
        elif key == "data":
            data = (text, data[1])
        elif group == "data" and name not in _UNUSED + _UNUSED_TOO:
            data[1][name] = value
        elif group == "model" and name in STEPPING_KEYS:
            model[1][name] = value
        elif group == "trainer" and name in _TRAINER:
            settings["trainer"][name] = value
        elif key != "model" or text.rpartition(".")[2] != "Direct":
            hint = " Its seed is --data.family_seed." * (key == "seed_everything")
            raise InputError(f"simulate has no use for {flag}.{hint} See `pneusa simulate --help`.")
    names = [text for flag, text in flag_pairs(list(arguments[1:])) if flag in ("--config", "-c")]
    if names and "--ckpt_path" not in dict(flag_pairs(list(arguments[1:]))):
        settings["ckpt_path"] = read_config(str(names[-1])).get("ckpt_path")
    if model[0].rpartition(".")[2] != "Direct" or not settings["ckpt_path"]:
        if "--ckpt_path" in dict(flag_pairs(list(arguments[1:]))):
            raise InputError("simulate solves directly, so --ckpt_path must be a Direct model's.")
        model = ("pneusa.models.Direct", {k: v for k, v in model[1].items() if k in STEPPING_KEYS})
        settings["ckpt_path"] = None
    sections = {"model": model, "data": data}
    return settings | {n: {"class_path": path, "init_args": a} for n, (path, a) in sections.items()}
