"""Discovery as an objective: select, check on the latest snapshots, select on all, and refine."""

from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import Any, NoReturn

import numpy as np
import torch

from pneusa.discovery.candidates import Library, spell
from pneusa.discovery.refinement import Model, Refined, refine
from pneusa.discovery.selection import Formula, Selection, select
from pneusa.discovery.snapshots import FEWEST_TIMES
from pneusa.errors import BlowUpError, InputError
from pneusa.inverse.fields import Fields
from pneusa.inverse.fit import Fit, root_mean_square
from pneusa.inverse.guard import judge, unless_it_strays, whole_misses
from pneusa.inverse.observed import training_fit
from pneusa.inverse.report import FitReport, as_given, report, state_hashes
from pneusa.inverse.stages import invert
from pneusa.perturbative.objective import Batch, Validation, Watcher
from pneusa.problem.case import Case
from pneusa.problem.denoising import noise_level
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.observations import Observations
from pneusa.problem.profiles import FileProfile
from pneusa.problem.unknowns import INITIAL
from pneusa.solvers.simulator import Simulator

# A state that misses its snapshot by more than this share, and twice its noise, is another one.
_OTHER_STATE = 0.02
_WINDOWS = 64
# With more values than this, the weak form is precise and the solver slow. It then fits only the
# initial state, to about so many of the first values.
_MOST_REFINED, _EARLY_VALUES = 400_000, 60_000


class DiscoveryObjective:
    """Finds the terms that a case's equation lacks. The last `fraction` of the times validates."""

    def __init__(
        self,
        simulator: Simulator,
        case: Case,
        library: Library,
        fraction: float,
        watch: Watcher,
        device: torch.device,
    ) -> None:
        assert case.all_observations is not None
        self._simulator, self._case, self._library = simulator, case, library
        self._all, self._watch, self._device = case.all_observations, watch, device
        self._is_held_out = self._all.held_out(fraction, latest=True)
        if len(np.unique(self._all.times[~self._is_held_out])) < FEWEST_TIMES:
            self._is_held_out[:] = False

    def loss(self, batch: Batch) -> NoReturn:
        raise NotImplementedError("Discovery takes no gradient steps.")

    def before_step(self) -> None:
        """There is no optimiser."""

    def resume(self) -> None:
        """Nothing changes between steps."""

    @torch.no_grad()
    def validate(self, *, is_trained: bool) -> Validation:
        misses = self._forecast if is_trained else whole_misses(self._trial)
        return Validation(float(np.log1p(np.mean(misses**2))))

    @torch.no_grad()
    def finish(self) -> FitReport:
        is_held_out = bool(self._is_held_out.any())
        selection = self._select(self._all) if is_held_out else self._first_selection
        given = self._fit(self._all)
        misfit = as_given(given).misfit()
        found = FitReport({}, fit={"given": misfit}, values=len(given.observations))
        found.states = state_hashes(given.problem)
        is_empty = not any(formula.weights for formula in selection.chosen.values())
        if is_empty and not self._case.problem.has_unknowns:
            return _described(found, selection, selection.chosen, is_refined=False)
        try:
            if len(given.observations) > _MOST_REFINED and not given.fields.coefficients:
                refined = Refined(Model.of(_early(given), selection.chosen))
            else:
                refined, selection = refine(given, selection, self._device)
            formulas, found = self._report(refined, given.observations, misfit)
        except (BlowUpError, InputError) as error:
            reason = f"the equation that was found can't be solved ({str(error).rstrip('.')})"
            found.guard = {"helps": False, "reason": reason}
            return _described(found, selection, selection.chosen, is_refined=False)
        verdict = judge(self._forecast, whole_misses(self._trial), is_held_out=is_held_out)
        # Chaos alone stays within twice the misfit.
        found.guard = unless_it_strays(verdict, found.fit.get("direct", np.inf), misfit, by=2)
        return _described(found, selection, formulas, is_refined=refined.errors is not None)

    def _report(
        self, refined: Refined, seen: Observations, given: float
    ) -> tuple[dict[str, Formula], FitReport]:
        model, errors = refined.model, refined.errors or refined.model.weak_errors
        fit = model.held()
        if refined.errors is None and (fit.fields or fit.constants):
            invert(fit, is_near=True, device=self._device)
        found = report(fit, seen, given, complete=False)
        values, all_errors = model.fit.constants | fit.constants, found.standard_errors | errors
        names = self._case.problem.equation.unknowns
        found.constants = {name: values[name] for name in names}
        found.standard_errors = {name: all_errors[name] for name in names}
        found.fit["given"] = given
        return model.with_values(errors), found

    def _select(self, seen: Observations) -> Selection:
        return select(self._case.problem, seen, self._library)

    def _fit(self, seen: Observations) -> Fit:
        """Of the equation as given, with every initial state unknown that can't be trusted."""
        case, starts = self._case, self._case.problem.equation.unknowns
        doubted = [INITIAL + name for name in case.problem.initial if self._is_doubtful(name)]
        unknown = tuple(dict.fromkeys((*case.problem.unknown_fields, *doubted)))
        seen = seen if any(name.startswith(INITIAL) for name in unknown) else seen.after_start()
        fit = training_fit(self._simulator, case, dict(starts), seen)
        problem = replace(fit.problem, unknown_fields=unknown)
        fields = Fields.of(problem, seen, case.priors)
        return replace(fit, problem=problem, fields=fields, watch=self._watch)

    def _is_doubtful(self, name: str) -> bool:
        """Whether a given initial state holds noise, or isn't the first snapshot."""
        problem, profile = self._case.problem, self._case.problem.initial[name]
        if isinstance(profile, FileProfile) and noise_level(profile.field.values):
            return True
        sample = problem.samples[0]
        state = Discretisation(problem.select([sample])).initial_state().numpy()
        for component in problem.equation.components[name]:
            first = self._all.snapshot(component, sample, 0.0)
            if first is not None and first.covers(problem.axes):
                allowed = max(2 * noise_level(first.values), _OTHER_STATE * first.values.std())
                if root_mean_square(first.on(problem.axes) - state[component]) > allowed:
                    return True
        return False

    @cached_property
    def _first_selection(self) -> Selection:
        return self._select(self._all.where(~self._is_held_out))

    @cached_property
    def _trial(self) -> Fit:
        """The equation as given, on the values that validate.

        It starts anew from a snapshot every few intervals, or chaos would spoil any forecast.
        """
        fit, seen = self._fit(self._all), self._all
        times = np.unique(seen.times)
        stride = max(2, ceil(len(times) / _WINDOWS))
        starts = np.union1d(0.0, times[-1 - stride :: -stride])
        if all(fit.fields.can_start_at(t, fit.problem, seen) for t in starts[1:].tolist()):
            fit.fields.divide(starts, fit.problem, seen)
        chosen = ~np.isin(seen.times, fit.fields.starts)
        chosen &= self._is_held_out if self._is_held_out.any() else True
        return replace(fit, observations=seen.where(chosen))

    @cached_property
    def _forecast(self) -> np.ndarray:
        """The misses of the terms that are selected without the held-out snapshots."""
        chosen = self._first_selection.chosen
        try:
            return whole_misses(Model.of(self._trial, chosen).fit)
        except InputError:
            return np.full(1, np.inf)


def _early(fit: Fit) -> Fit:
    times = np.unique(fit.observations.times)
    count = max(2, len(times) * _EARLY_VALUES // len(fit.observations))
    return replace(fit, observations=fit.observations.until(times[count]))


def _described(
    found: FitReport, selection: Selection, formulas: dict[str, Formula], *, is_refined: bool
) -> FitReport:
    def runner_up(formula: Formula, chosen: Formula) -> dict[str, Any]:
        return {
            "terms": formula.text,
            "chi_squared_rise": formula.evidence,
            "fits_as_well": formula.rivals(chosen),
        }

    discovery = {
        "added": {name: spell(formula.weights, 17) for name, formula in formulas.items()},
        "terms": {name: formula.text for name, formula in formulas.items()},
        "weights": {name: formula.weights for name, formula in formulas.items()},
        "standard_errors": {name: formula.errors for name, formula in formulas.items()},
        "fitted_by": "solver" if is_refined else "weak form",
        "weak_misfit": {name: formula.misfit for name, formula in formulas.items()},
        "noise": selection.noise,
        "runners_up": {
            name: [runner_up(other, first) for other in others]
            for name, (first, *others) in selection.formulas.items()
        },
    }
    errors = {method: error for method, error in found.fit.items() if np.isfinite(error)}
    notes = selection.warnings + found.warnings
    return replace(found, fit=errors, discovery=discovery, warnings=notes)
