"""Discovery as an objective: select, check on the latest snapshots, select on all, and refine."""

from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import Any, NoReturn

import numpy as np
import torch

from pneusa.discovery.candidates import Library, spell
from pneusa.discovery.outliers import screen
from pneusa.discovery.refinement import Hypothesis, Refined, refine, suiting_walls
from pneusa.discovery.selection import Formula, Selection, select
from pneusa.discovery.snapshots import FEWEST_TIMES
from pneusa.errors import BlowUpError, InputError
from pneusa.inverse.estimate import Estimate
from pneusa.inverse.fields import first_guess, restart_at
from pneusa.inverse.fit import Fit
from pneusa.inverse.goodness import Sources
from pneusa.inverse.history import History
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.observed import training_fit
from pneusa.inverse.outliers import listed
from pneusa.inverse.report import FitReport, report, state_hashes
from pneusa.inverse.stages import invert
from pneusa.perturbative.guard import FAR_WORSE, judge
from pneusa.perturbative.objective import Batch, Validation
from pneusa.problem.case import Case
from pneusa.problem.experiments import owner
from pneusa.problem.observations import Observations
from pneusa.problem.profiles import FileProfile
from pneusa.problem.unknowns import INITIAL
from pneusa.solvers.simulator import Simulator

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
        history: History,
        device: torch.device,
    ) -> None:
        assert case.all_observations is not None
        self._simulator, self._case, self._library = simulator, case, library
        every, problem = case.all_observations, case.problem
        is_listed = any(owner(name)[1] is not None for name in problem.equation.unknowns)
        is_derived = (every.component >= len(problem.equation.state)).any()
        if (
            is_listed
            or is_derived
            or case.noise_model.sigmas
            or problem.functions.keys() & problem.unknown_fields
        ):
            raise InputError(
                "model.discover takes snapshots of fields, and learns no function and no constant "
                "by state. Name only fields in data.observations, shorten data.learn, and remove "
                "any data.noise_model."
            )
        self._all, self._history, self._device = every, history, device
        if not case.noise_model.keeps_outliers:
            self._all = screen(every, problem)
        self._outliers = every.without(self._all)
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
        residuals = self._forecast if is_trained else self._trial.whole_residuals()
        return Validation(float(np.log1p(np.mean(residuals**2))))

    @torch.no_grad()
    def finish(self) -> FitReport:
        found, notes = self._discover(), listed(self._outliers, self._case.problem)
        assert found.discovery is not None
        found.discovery["outliers"] = len(self._outliers)
        return replace(found, warnings=list(dict.fromkeys(notes + found.warnings)))

    def _discover(self) -> FitReport:
        is_held_out = bool(self._is_held_out.any())
        selection = self._select(self._all) if is_held_out else self._first_selection
        given = self._given
        misfit = given.as_given().error()
        found = FitReport({}, fit={"given": misfit}, values=len(given.observations))
        found.states = state_hashes(given.problem)
        is_empty = not any(formula.weights for formula in selection.chosen.values())
        if is_empty and not self._case.problem.has_unknowns:
            return _described(found, selection, selection.chosen, is_refined=False)
        try:
            if not selection.is_well_posed(selection.chosen):
                raise InputError("it is ill-posed: ever shorter waves grow ever faster")
            has_coefficient = any(field.component is None for field in given.fields)
            if len(given.observations) > _MOST_REFINED and not has_coefficient:
                refined = Refined(Hypothesis.of(_early(given), selection.chosen))
            else:
                refined, selection = refine(given, selection)
            formulas, found = self._report(refined, given.observations, misfit)
        except (BlowUpError, InputError) as error:
            reason = f"the equation that was found can't be solved ({str(error).rstrip('.')})"
            found.guard = {"helps": False, "reason": reason}
            return _described(found, selection, selection.chosen, is_refined=False)
        misfits = found.fit.get("direct", np.inf), misfit
        residuals = self._forecast, self._trial.whole_residuals()
        found.guard = judge(*residuals, misfits, is_held_out=is_held_out, allowed=FAR_WORSE)
        return _described(found, selection, formulas, is_refined=refined.errors is not None)

    def _report(
        self, refined: Refined, seen: Observations, given: float
    ) -> tuple[dict[str, Formula], FitReport]:
        model, errors = refined.model, refined.errors or refined.model.weak_errors
        fit = model.held()
        if refined.errors is None and (fit.fields or fit.constants):
            fit = invert(fit, is_near=True)
        assert self._case.all_observations is not None
        sources = Sources(self._case.all_observations, self._outliers, has_bands=False)
        found = report(Laplace(fit), seen, given, sources)
        values, all_errors = fit.estimate.constants, found.standard_errors | errors
        names = self._case.problem.equation.unknowns
        found.constants = {name: values[name] for name in names}
        found.standard_errors = {name: all_errors[name] for name in names}
        found.fit["given"], found.correlations = given, {}
        # The terms were chosen, which counts for more than their weights do.
        found.statistics = {k: v for k, v in found.statistics.items() if k in ("noise", "outliers")}
        return model.with_values(errors), found

    def _select(self, seen: Observations) -> Selection:
        problem = self._case.problem
        return suiting_walls(problem, select(problem, seen, self._library))

    @cached_property
    def _given(self) -> Fit:
        """Of the equation as given, with each initial state unknown that the snapshots correct."""
        case, seen = self._case, self._all
        problem = case.problem.until(case.problem.t_train)
        # A measured state may hold the first snapshot's outliers.
        is_flawed = 0 in self._outliers.times
        doubted = [
            INITIAL + name
            for name, profile in problem.initial.items()
            if first_guess(problem, name, seen) is not profile
            or (is_flawed and isinstance(profile, FileProfile))
        ]
        unknown = tuple(dict.fromkeys((*problem.unknown_fields, *doubted)))
        seen = seen if any(name.startswith(INITIAL) for name in unknown) else seen.after_start()
        problem = replace(problem, unknown_fields=unknown)
        return replace(
            training_fit(self._simulator, case, {}, seen),
            problem=problem,
            estimate=Estimate.start(problem, seen, case.priors),
            accelerator=self._device,
            history=self._history,
        )

    @cached_property
    def _first_selection(self) -> Selection:
        return self._select(self._all.where(~self._is_held_out))

    @cached_property
    def _trial(self) -> Fit:
        """The equation as given, on the values that validate.

        It starts anew from a snapshot every few intervals, or chaos would spoil any forecast.
        """
        fit, seen = self._given, self._all
        times = np.unique(seen.times)
        stride = max(2, ceil(len(times) / _WINDOWS))
        starts = np.union1d(0.0, times[-1 - stride :: -stride])
        restarts = {t: restart_at(t, fit.problem, seen) for t in starts[1:].tolist()}
        if all(restarts.values()):
            fit = fit.divided({t: restart for t, restart in restarts.items() if restart})
        chosen = ~np.isin(seen.times, fit.estimate.starts)
        chosen &= self._is_held_out if self._is_held_out.any() else True
        return replace(fit, observations=seen.where(chosen))

    @cached_property
    def _forecast(self) -> np.ndarray:
        """The residuals of the terms that are selected without the held-out snapshots."""
        chosen = self._first_selection.chosen
        try:
            return Hypothesis.of(self._trial, chosen).fit.whole_residuals()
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
