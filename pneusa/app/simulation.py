"""The direct solve of all of a problem's states, written to disk a batch at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from pneusa.errors import BlowUpError, TooCostlyError, muted, warn
from pneusa.evaluation.advice import INACCURATE
from pneusa.evaluation.evaluate import finer_than, natural_sizes
from pneusa.evaluation.run_folder import (
    describe_steps,
    device_name,
    dimensions_of,
    solution_dataset,
    write_dataset,
)
from pneusa.evaluation.scores import Misfit, at_times
from pneusa.machine.clock import clock
from pneusa.machine.memory import check_memory
from pneusa.problem.discretisation import Discretisation, Fields, Trajectory
from pneusa.problem.grids import on_points
from pneusa.problem.problem import Problem
from pneusa.problem.spectra import UNDER_RESOLVED
from pneusa.progress import progress
from pneusa.solvers.conditioning import why_double
from pneusa.solvers.ensemble import Ensemble, solve_ensemble
from pneusa.solvers.references import finer
from pneusa.solvers.resolution import choose_points
from pneusa.solvers.simulator import Simulator
from pneusa.solvers.solution_check import ROUNDED, lost_to_rounding, warn_if_rounded
from pneusa.solvers.stored import Setup
from pneusa.solvers.time_grid import Stepping, TimeGrid
from pneusa.storage.formats import FORMATS

# Values in a batch of states, and in its outputs: for a CPU and its cache, and for a GPU.
_BATCH_VALUES = ((2**16, 2**24), (2**22, 2**28))
# A chosen grid fails a state whose top modes hold this many tolerances. It is chosen again for so
# many of the worst.
_UNRESOLVED, _WORST = 30, 8
# So many failed states are named in a warning.
_NAMED = 10


class Simulation:
    """Solves a batch at a time, so that memory doesn't grow with the states.

    Args:
        asked: The precision of the solve and of the file. By default the solve is in double, and
            a set of states is stored in single, if that holds it.

    Attributes:
        failures: What ended each state that failed.
    """

    def __init__(self, setup: Setup, asked: torch.dtype | None, device: torch.device) -> None:
        self._setup, self._asked, self._device = setup, asked, device
        self._times, self._lost = setup.output_times, set[int]()
        self._tolerance = setup.stepping.tolerance or Stepping.tolerance or 0.0
        self._seconds = {"direct": 0.0}
        self._prepare(self._resolved(()))

    def _resolved(self, hardest: Iterable[int]) -> Problem:
        problem, started = self._setup.problem, clock(self._device)
        if not problem.chosen:
            return problem
        points, projected = choose_points(
            problem, self._tolerance, self._device, also=hardest, lost=self._lost
        )
        self._seconds["grid"] = self._seconds.get("grid", 0.0) + clock(self._device) - started
        return on_points(problem, points, projected=projected)

    def _prepare(self, problem: Problem) -> None:
        self._simulator = simulator = Simulator.of_setup(replace(self._setup, problem=problem))
        first = Discretisation(problem.select(problem.samples[:16]))
        values = torch.tensor(first.problem.initial_values()).transpose(0, 1)
        self._why_double = why_double(first, values) if self._asked == torch.float32 else None
        self._dtype = torch.float64 if self._why_double else self._asked or torch.float64
        simulator.stepping = simulator.with_integrator(first, first.initial_state())
        shown = prod(len(axis.shown) for axis in problem.axes)
        each = len(problem.equation.state) * max(prod(problem.points), shown)
        needed = 2.0 * each * len(problem.times) * self._dtype.itemsize
        check_memory(needed, "One state's solution", self._device)
        at_once, in_all = _BATCH_VALUES[self._device.type != "cpu"]
        self._size = max(1, min(at_once // each, in_all // (each * len(problem.times))))
        self.failures: dict[int, str] = {}
        # By state: the share of its top modes, and that along the chosen axes if it is too large.
        self._tails, self._unresolved = dict[int, float](), dict[int, float]()
        self._hardest: tuple[tuple[float, ...], Discretisation, Trajectory] | None = None
        self._shown, self._time_grids = dict[str, np.ndarray](), list[TimeGrid]()
        self._stored = self._dtype if self._asked or len(problem.samples) == 1 else None

    def write(self, path: Path) -> None:
        self._write(path)
        if self._unresolved.keys() - self._lost:
            worst = sorted(self._unresolved.keys() - self._lost, key=self._unresolved.__getitem__)
            if (
                problem := self._resolved(worst[-_WORST:])
            ).points != self._simulator.problem.points:
                self._prepare(problem)
                self._write(path)
        self._warn()

    def _write(self, path: Path) -> None:
        problem = self._simulator.problem
        frame = solution_dataset(problem, problem.samples, self._times, {}, "direct")
        write_dataset(path, frame, self._batches())

    def _warn(self) -> None:
        if self.failures:
            numbers, count = sorted(self.failures), len(self._simulator.problem.samples)
            named = ", ".join(map(str, numbers[:_NAMED])) + ", …" * (len(numbers) > _NAMED)
            warn(
                f"{len(numbers)} of {count} states failed, and are NaN: {named}. "
                f"State {numbers[0]}: {self.failures[numbers[0]]}"
            )
        worst = max(self._tails, key=self._tails.__getitem__)
        allowed = _UNRESOLVED * self._tolerance if self._simulator.problem.chosen else 0
        if self._simulator.judges_grid and self._tails[worst] > max(UNDER_RESOLVED, allowed):
            which = f" of state {worst}" * (len(self._simulator.problem.samples) > 1)
            warn(
                f"The solution{which} is under-resolved: {self._tails[worst]:.1%} of a field is in "
                "the top tenth of the modes. Use more points, or leave them out."
            )

    @torch.no_grad()
    def _batches(self) -> Iterator[xr.Dataset]:
        problem = self._simulator.problem
        starts = range(0, len(problem.samples), self._size)
        for start in progress(starts, "batches" if len(starts) > 1 else None):
            chosen = problem.select(problem.samples[start : start + self._size])
            started = clock(self._device)
            discrete = Discretisation(chosen, self._dtype, self._device)
            solved = solve_ensemble(self._simulator, discrete)
            is_failed = self._take_stock(discrete, solved)
            fields = self._results(discrete, solved.states)
            for values in fields.values():
                values[is_failed.nonzero()[0].tolist()] = torch.nan
            self._seconds["direct"] += clock(self._device) - started
            yield self._labelled(discrete, fields, is_failed)
        if len(self.failures) == len(problem.samples):
            several = f"All {len(problem.samples)} states failed. " * (len(problem.samples) > 1)
            raise BlowUpError(several + self.failures[problem.samples[0]])

    def _results(self, discrete: Discretisation, states: Trajectory) -> Fields:
        kept = at_times(states, discrete.problem.times, self._times)
        return discrete.own_results(kept, self._times)

    def _take_stock(self, discrete: Discretisation, solved: Ensemble) -> np.ndarray:
        """Notes the failures and the hardest state. Returns which states failed."""
        problem = discrete.problem
        self.failures |= {problem.samples[at]: text for at, text in solved.failures.items()}
        chosen = solved.tails[[axis.is_chosen for axis in problem.axes]].max(axis=0, initial=0)
        # A lone state has been surveyed.
        for at, sample in enumerate(problem.samples if self._setup.problem.samples[1:] else ()):
            if sample not in self.failures and chosen[at] > _UNRESOLVED * self._tolerance:
                self._unresolved[sample] = chosen[at]
                self.failures[sample] = (
                    f"The grid that was chosen leaves {chosen[at]:.1e} of it in the top modes. "
                    "Solve it alone to see why, or give the points."
                )
        is_failed = np.array([sample in self.failures for sample in problem.samples])
        if not len(good := np.flatnonzero(~is_failed).tolist()) or not solved.time_grid:
            return is_failed
        tails = solved.tails.max(axis=0)
        self._tails[problem.samples[good[tails[good].argmax()]]] = tails[good].max()
        self._time_grids.append(solved.time_grid)
        # Where the grid leaves less than the tolerance, the steps decide.
        key, at = max(
            ((max(tails[i], self._tolerance), solved.steps[i], tails[i]), i) for i in good
        )
        if not self._hardest or key > self._hardest[0]:
            alone = discrete.posing(problem.select([problem.samples[at]]))
            self._hardest = key, alone, solved.states[:, :, [at]]
        warn_if_rounded(
            discrete, solved.states[:, :, good[:16]], self._dtype, "Leave out trainer.precision."
        )
        return is_failed

    def _labelled(
        self, discrete: Discretisation, fields: Fields, is_failed: np.ndarray
    ) -> xr.Dataset:
        problem, good = discrete.problem, np.flatnonzero(~is_failed).tolist()
        if self._stored is None:
            is_held = good and all(_fits_single(values[good]) for values in fields.values())
            self._stored = torch.float32 if is_held else torch.float64
        real, space = self._stored, [axis.name for axis in problem.axes]
        arrays = {
            n: v.to(real.to_complex() if v.is_complex() else real).cpu().numpy()
            for n, v in fields.items()
        }
        if good and not self._shown:
            self._shown = {name: values[good[:1]] for name, values in arrays.items()}
        dataset = xr.Dataset({n: (dimensions_of(problem, n), v) for n, v in arrays.items()})
        if len(self._simulator.problem.samples) == 1:
            return dataset.squeeze("sample")
        inputs = {name: (["sample", *space], values) for name, values in self._inputs(discrete)}
        return dataset.assign(inputs | {"failed": (["sample"], is_failed)})

    def _inputs(self, discrete: Discretisation) -> Iterator[tuple[str, np.ndarray]]:
        """A data set needs the coefficient fields that differ by state."""
        problem, whole = discrete.problem, self._simulator.problem
        two = whole.select(whole.samples[:2]).bindings()
        shown = [axis.reported or axis for axis in problem.axes]
        for name, profile in problem.coefficients.items():
            if (values := profile(two)).dim() > len(shown) and len(values) > 1:
                values = profile(problem.bindings().on(shown))
                values = values.expand(len(problem.samples), *(axis.points for axis in shown))
                yield name, values[:, *(axis.within for axis in shown)].numpy()

    def draw(self, folder: Path, figure: bool, animation: bool) -> None:
        from pneusa.evaluation import figures

        axes = self._simulator.problem.axes
        frames = figures.frames_of(
            self._shown, self._times, {axis.name: axis.shown for axis in axes}
        )
        if figure:
            figures.write_figure(figures.solution_figure(frames), folder / "fields.png")
        if animation:
            figures.write_animation(frames, folder / "fields.gif")

    @property
    def _time_grid(self) -> TimeGrid:
        return max(self._time_grids, key=lambda grid: len(grid.nodes))

    def metrics(self) -> dict[str, Any]:
        problem = self._simulator.problem
        return {
            "format": FORMATS["metrics"],
            "reference": "none",
            "reference_note": "none",
            "method": "direct",
            "states": len(problem.samples),
            "failed_states": sorted(self.failures),
            "seconds": self._seconds,
            "integrator": describe_steps(self._time_grid),
            "points": problem.points_by_axis,
            "device": device_name(self._device),
            "precision": str(self._dtype).removeprefix("torch."),
        } | ({"precision_note": self._why_double} if self._why_double else {})

    @torch.no_grad()
    def estimate(self) -> dict[str, Any]:
        """The hardest state's distance from a finer solve, which can have no closure."""
        if not self._hardest or self._simulator.epsilon:
            return {}
        _, discrete, states = self._hardest
        problem, started = discrete.problem, clock(self._device)
        coordinates, names = (
            [a.coordinates[a.within] for a in problem.axes],
            list(problem.equation.components),
        )
        try:
            with muted():
                better = finer(discrete.exact, coordinates, finer_than(discrete, self._time_grid))
        except (TooCostlyError, BlowUpError) as error:
            warn(f"The error is unknown, as the finer solve gave up: {error}")
            return {}
        ours = discrete.with_given_start(
            discrete.fields(states, coordinates), coordinates, problem.times
        )
        better = {name: values.cpu() for name, values in better.items()}
        misfit = Misfit.between(ours, better, problem.times, natural_sizes(names, discrete, states))
        errors = dict(zip(names, misfit.by_field()[0].tolist(), strict=True))
        self._seconds["estimate"] = clock(self._device) - started
        if (worst := errors[name := max(errors, key=errors.__getitem__)]) > INACCURATE:
            which = f" in state {problem.samples[0]}" * (len(self._simulator.problem.samples) > 1)
            remedy = "Leave out the points and any step, to have them chosen."
            if len(problem.chosen) == len(problem.axes) and self._simulator.stepping.is_automatic:
                remedy = "Small errors grow, as in chaos: lower --model.tolerance or data.t_end."
            elif problem.equation.noise:
                remedy = "That is along one path of the noise, whose statistics may be far better."
            warn(f"The estimated error of {name} is {100 * worst:.2g}%{which}. {remedy}")
        by_field = {"estimated_error_by_field": errors} if len(errors) > 1 else {}
        return {"estimated_error": worst} | by_field


def _fits_single(values: torch.Tensor) -> bool:
    real = torch.view_as_real(values) if values.is_complex() else values
    return bool(lost_to_rounding(real, torch.float32).max() <= ROUNDED)
