"""Levenberg–Marquardt on a dense Jacobian, with as many modes as the data determine.

With the same Jacobian the evidence chooses the priors, and the Laplace approximation gives every
uncertainty.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pneusa.errors import BlowUpError
from pneusa.inverse.coarse_model import coarse_model
from pneusa.inverse.derivatives import jacobian, tangents_of
from pneusa.inverse.estimate import READOUT, Estimate, Posterior, Theta
from pneusa.inverse.evidence import choose_priors, with_fields
from pneusa.inverse.fields import UnknownField
from pneusa.inverse.fit import ROUGH, Fit, Residual
from pneusa.inverse.layout import Layout
from pneusa.inverse.noise import autocorrelation, root_mean_square
from pneusa.inverse.normal_equations import Jacobian
from pneusa.inverse.priors import Gaussians

_ITERATIONS = 40
_DAMPINGS = (1e-12, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0)
# In one Jacobian: modes × grid values × steps, its entries, and the modes that one solve sees.
MOST_WORK, _MOST_ENTRIES, _MOST_MODES = 2e9, 8e7, 2000
# More modes join while the data determine this share of the roughest active ones.
_TELLING, _GROWTH = 0.1, 1.6
# A coarse model's first tolerance, and the relative error that a Jacobian may have.
_LOOSEST, _UNFAITHFUL = 0.01, 0.3
_DRAWS = 2
# However few independent values there are, this gain in the cost is worth a step.
_NOTABLE = 0.01
# No prior excuses a step that multiplies the misfit by this.
_WILD = 2.0
# A line search tries up to so many steps' length, if the step has missed by this share.
_LONGEST, _MISSED = 3.0, 0.15

OnStep = Callable[[Estimate], None]


class TooLargeError(Exception):
    """The data call for more modes than a dense Jacobian can afford."""


class LevenbergMarquardt:
    """The state of the iteration. The Jacobian of fields is kept while it predicts the steps.

    Args:
        start: θ at the start of the stage.
        final: Otherwise it only has to come near.
    """

    residuals: np.ndarray
    _residual: Residual
    _jacobian: Jacobian
    _prior: Gaussians

    def __init__(self, fit: Fit, start: Theta, *, final: bool) -> None:
        self.fit, self._start, self._final = fit, start, final
        self._damping, self._tolerance = 0, _LOOSEST
        # The residuals at the θ for which the steps were planned.
        self._planned_at: np.ndarray | None = None
        # How many numbers the fit has taken from the data, and the largest change in a prior's log.
        self._taken, self._priors_moved = 0.0, 0.0
        self._is_stale, self._is_checked, self._is_last = True, False, False

    def descend(self, on_step: OnStep, give_up: float) -> Estimate:
        fit = self.fit
        # Each value of the state takes about as many steps as it has points along an axis.
        if fit.is_costly:
            self._afford(fit.state_size * len(fit.problem.samples) * min(fit.problem.points))
        self._begin()
        for iteration in range(_ITERATIONS):
            is_trial = not iteration and np.isfinite(give_up)
            if not fit.fields and root_mean_square(self.residuals) < self._floor:
                break
            try:
                self._linearise(check=self._is_last)
            except BlowUpError:
                if fit.fields:
                    raise
                break
            except TooLargeError:
                # The last Jacobian still gives a better start than gradients would find.
                if self._taken:
                    self._step(on_step)
                raise
            gained = self._step(on_step)
            if is_trial and (spurious := self._spurious_share()) > give_up:
                return replace(self.fit.estimate, spurious=spurious)
            if not is_trial and self._has_converged(gained):
                break
        if self._final and fit.fields:
            return replace(self.fit.estimate, spurious=self._spurious_share())
        return self.fit.estimate

    def _begin(self) -> None:
        self._residual, self.residuals = self.fit.evaluated
        self._planned_at = self.residuals

    @cached_property
    def _floor(self) -> float:
        """A misfit that needs no further step."""
        if not self._final:
            return ROUGH
        return 1e-6 if READOUT in self.fit.parameters else 1e-8 if self.fit.fields else 1e-10

    def _enough(self) -> float:
        """The gain in the cost that is worth another step."""
        if not self._final:
            return 0.1 * autocorrelation(self.residuals) + 1e-3
        if self.fit.fields:  # That of a step of one standard error.
            return min(1 / self._prior.effective, _NOTABLE)
        return 0.02 if READOUT in self.fit.parameters else max(1e-6, 1e-3 / len(self.residuals))

    def _tether(self) -> Theta | None:
        """A constant may seem to have little effect early on, or while a field is far off."""
        if not self._final:
            return self._start
        return self.fit.theta if self.fit.fields else None

    def _linearise(self, *, check: bool) -> None:
        """Readies the plan, the Jacobian, the priors and the active modes.

        Steps are judged by the user's own model, so only the uncertainties need a `check`.
        """
        fit, misfit = self.fit, root_mean_square(self.residuals)
        # Steps suit the solution that they were planned on, which may have been a trivial one.
        change = root_mean_square(self.residuals - self._planned_at)
        has_moved = change > misfit * (1 / 3 if self._final else 3)
        if (has_moved or (self._is_stale and self._taken > 0)) and not fit.stepping.is_given:
            self._residual = Residual(fit.for_misfit(misfit))
            self.residuals = self._planned_at = self._residual.values(fit.theta)
        while True:
            if self._is_stale:
                self._differentiate()
            self._is_stale = bool(fit.fields) and self._refit_priors()
            self._prior = self._new_prior(self._tether())
            if check and not (self._is_stale or self._is_checked):
                self._is_checked = self._is_faithful()
                if not self._is_checked:
                    self._is_stale, self._tolerance = True, self._tolerance / 8
            if not self._is_stale:
                pairs = zip(fit.fields, self.fit.fields, strict=True)
                moves = (np.abs(old.prior.logs - new.prior.logs).max() for old, new in pairs)
                self._priors_moved = max(moves, default=0.0)
                return

    def _new_prior(self, tether: Theta | None) -> Gaussians:
        return self._layout.prior(self.fit, self.residuals, tether, self._taken)

    def _differentiate(self) -> None:
        fit, model = self.fit, self._residual
        if fit.fields:
            model = coarse_model(fit, model, self.residuals, self._tolerance)
            self._afford(model.work)
        self._is_checked, self._work = model is self._residual, model.work
        self._layout, self._jacobian = Layout(fit), jacobian(model, fit)
        self._made_at = self._layout.gather(fit.theta), self.residuals

    def _afford(self, work: float) -> None:
        if not self._is_affordable(work, len(self.fit.observations)):
            raise TooLargeError

    def _is_affordable(self, work: float, values: float) -> bool:
        modes = sum(len(field.active) for field in self.fit.fields)
        entries = modes * max(values, modes * self.fit.segment_count)
        return modes <= _MOST_MODES and modes * work <= MOST_WORK and entries <= _MOST_ENTRIES

    def _refit_priors(self) -> bool:
        """Also gives more modes to each field that needs them, and says whether any did."""
        layout, residuals, found = self._layout, self.residuals, self._jacobian
        curvatures = layout.scatter(found.diagonal)
        scaled = [field.scaled(curvatures[field.key], residuals) for field in self.fit.fields]
        self.fit = with_fields(self.fit, scaled)
        prior = self._new_prior(self._tether())
        self.fit, shares = choose_priors(
            self.fit, prior, found, found.transposed(residuals), prior.noise(residuals)
        )
        self._taken, fields = float(shares.sum()), self.fit.fields
        # Where only noise is left, the modes that can't be afforded just stay uncertain.
        can_grow = self._is_affordable(2 * _GROWTH * self._work, _GROWTH * len(residuals))
        if autocorrelation(residuals) < 0.3 and not can_grow:
            return False
        by_field = layout.scatter(shares)
        wider = [_widened(field, by_field[field.key]) for field in fields]
        self.fit = with_fields(self.fit, wider)
        return wider != fields

    def _step(self, on_step: OnStep) -> float:
        """Takes one step, damped until it pays. Returns what there was to gain in the cost."""
        layout, prior, found, before = self._layout, self._prior, self._jacobian, self.residuals
        point = layout.gather(self.fit.theta)
        cost, precision = prior.cost(point, before), prior.precision(before)
        slope = found.transposed(before) + precision * (point - prior.centre)
        # What presses on its bound stays there, and the others move as if it were fixed.
        is_held = np.where(slope > 0, point <= prior.low, point >= prior.high)
        precision, gained = np.where(is_held, 1e20 * found.diagonal, precision), 0.0
        is_exact = root_mean_square(before) < self._floor
        for level in range(max(0, self._damping - 2), 0 if is_exact else len(_DAMPINGS)):
            step = found.normal(precision, _DAMPINGS[level]).solve(-slope)
            if not -slope @ step > 1e-3 * self._enough() * (before @ before):
                break
            moved = np.clip(point + step, prior.low, prior.high)
            theta = layout.theta(moved)
            linear = root_mean_square(before + found.times(moved - point))
            if not (tried := self._tried(theta, _WILD * max(linear, root_mean_square(before)))):
                continue
            residual, trial = tried
            if prior.cost(moved, trial) < cost:
                if self._final and not level:
                    share = (cost - prior.cost(moved, trial)) * (before @ before) / -(slope @ step)
                    moved, residual, trial = self._searched(point, moved, share, *tried)
                    theta = layout.theta(moved)
                gained, point, self._damping = cost - prior.cost(moved, trial), moved, level
                if level and self._final:  # A short step gains little, however far the minimum is.
                    hoped = slope @ found.normal(precision).solve(slope) / (before @ before)
                    gained = max(gained, hoped)
                self.fit = self.fit.moved(theta, trial)
                self._residual, self.residuals = residual, trial
                on_step(self.fit.estimate)
                break
        expected = found.times(point - self._made_at[0])
        surprise = root_mean_square(self.residuals - self._made_at[1] - expected)
        self._is_stale = not self.fit.fields or surprise > max(
            0.2 * root_mean_square(expected), ROUGH
        )
        return gained

    def _searched(
        self,
        start: np.ndarray,
        end: np.ndarray,
        share: float,
        residual: Residual,
        values: np.ndarray,
    ) -> tuple[np.ndarray, Residual, np.ndarray]:
        """The better of a step's end and the minimum of the parabola along it.

        `share` is what the step gained of its promise. Where the residuals stay large, Gauss–Newton
        would miss by the same factor at each step.
        """
        prior, length = self._prior, 1 / max(2 - share, 1 / _LONGEST)
        if abs(length - 1) > _MISSED:
            point = np.clip(start + length * (end - start), prior.low, prior.high)
            tried = self._tried(self._layout.theta(point), _WILD * root_mean_square(values))
            if tried and prior.cost(point, tried[1]) < prior.cost(end, values):
                return point, *tried
        return end, residual, values

    def _tried(self, theta: Theta, limit: float) -> tuple[Residual, np.ndarray] | None:
        """None beyond that misfit, even on shorter steps, as the plan's may be barely stable."""
        with suppress(BlowUpError):
            for residual in self._residual.for_theta(theta).and_halved():
                with suppress(BlowUpError):
                    if root_mean_square(trial := residual.values(theta)) <= limit:
                        return residual, trial
        return None

    def _has_converged(self, gained: float) -> bool:
        """Whether the step gained little and, in a final fit of fields, the priors have settled."""
        if not (self._final and self.fit.fields):
            return gained < self._enough()
        is_small = gained < self._enough() and self._priors_moved < 0.3
        if self._is_stale or not (is_small or root_mean_square(self.residuals) < self._floor):
            return False
        # The uncertainties need the Jacobian of the last point, more exactly than the steps did.
        self._is_stale = not self._is_last and not self._is_faithful()
        self._is_last = True
        return not self._is_stale

    def _tangents(self, steps: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """Those of the user's own model."""
        theta = self._layout.theta(self._layout.gather(self.fit.theta) + offset)
        return tangents_of(self._residual, theta, self._layout, steps)

    def _is_faithful(self) -> bool:
        """Whether the Jacobian is the model's, in the directions that are least certain.

        There, large effects nearly cancel, so a small error in each would pass for information.
        """
        steps = self._least_certain()
        errors = self._tangents(steps) - [self._jacobian.times(step) for step in steps]
        return all(root_mean_square(error) < _UNFAITHFUL for error in errors)

    def _least_certain(self) -> np.ndarray:
        """For the constants and for the fields, a step that changes the residuals by about 1."""
        precision = self._prior.precision(self.residuals)
        normal = self._jacobian.normal(precision)
        norms = np.sqrt(self._jacobian.diagonal + precision)
        signs = np.random.default_rng(0).choice([-1, 1], len(norms))
        is_first = np.arange(len(norms)) < self._layout.parameters
        rights = [norms * signs * part for part in (is_first, ~is_first) if part.any()]
        pairs = ((normal.solve(right), right) for right in rights)
        return np.array([s * np.sqrt(len(self.residuals) / (s @ b + 1e-300)) for s, b in pairs])

    def _spurious_share(self) -> float:
        """How much of what the Jacobian says of the constants is due to the noise that was fitted.

        Fitted noise disperses as short waves, whose phases then seem to tell the constants. An
        error of the fields as large as that noise changes the Jacobian by as much.
        """
        if not (self.fit.constants and self.fit.fields):
            return 0.0
        count, residuals, found = self._layout.parameters, self.residuals, self._jacobian
        precision = self._prior.precision(residuals)
        precision[:count] = 1e20 * found.diagonal[:count]
        normal, step = found.normal(precision), self._least_certain()[:1]
        draws = np.random.default_rng(0).normal(size=(_DRAWS, len(residuals)))
        errors = (normal.solve(found.transposed(d * root_mean_square(residuals))) for d in draws)
        plain = self._tangents(step)
        return max(float(np.mean((self._tangents(step, error) - plain) ** 2)) for error in errors)

    def posterior(self) -> Posterior:
        if self._planned_at is None:  # The descent was that of an earlier run.
            self._begin()
            self._linearise(check=True)
        fit, prior = self.fit, self._new_prior(None)
        weights = prior.precision(self.residuals), prior.noise(self.residuals)
        return Posterior(
            tuple(fit.constants), self._jacobian, *weights, self._layout, tuple(fit.fields)
        )


def _widened(field: UnknownField, shares: np.ndarray) -> UnknownField:
    count, ranks = len(field.active), np.argsort(field.ranking)[field.active]
    roughest = shares[:, field.active[ranks >= np.quantile(ranks, 0.8)]]
    is_telling = count < field.series.size and roughest.mean(axis=1).max() > _TELLING
    return field.widened(int(count * _GROWTH)) if is_telling and not field.given.noise else field
