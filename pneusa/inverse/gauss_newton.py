"""Fits fields by Gauss–Newton, on as many of their modes as the data determine.

The Jacobian comes from one batch of solves, each with one mode nudged. With it, the evidence
chooses the priors, and the Laplace approximation gives every uncertainty.
"""

from collections.abc import Iterator

import numpy as np
import torch

from pneusa.inverse.coarse_model import stand_in
from pneusa.inverse.evidence import choose_priors
from pneusa.inverse.fields import Field, Fields
from pneusa.inverse.fit import SINGLE_PRECISION, Fit, finite, root_mean_square
from pneusa.inverse.least_squares import Jacobian, Prior, minimise
from pneusa.inverse.segments import Segments
from pneusa.inverse.uncertainty import independent_values, likeness
from pneusa.progress import progress

_ITERATIONS, _NUDGE = 40, 1e-6
# In one Jacobian: modes × grid values × steps, its entries, and the modes that one solve sees.
MOST_WORK, _MOST_ENTRIES, _MOST_MODES = 2e9, 8e7, 2000
# In one batch of copies: the values of a state, and of all that is kept.
_STATE_VALUES, _KEPT_VALUES = 2**16, 2**24
# More modes join while the data determine this share of the roughest active ones.
_TELLING, _GROWTH = 0.1, 1.6
# A stand-in's first tolerance, and the relative error that its Jacobian may have.
_LOOSEST, _UNFAITHFUL = 0.01, 0.3
_EXACT, _DRAWS = 1e-8, 2


@torch.no_grad()
def gauss_newton(fit: Fit, *, final: bool, give_up: float = np.inf) -> bool:
    """False if the data call for more modes than a Jacobian can afford.

    A fit that is not `final` only has to come near. It ends at once if more than the share
    `give_up` of its information on the constants is spurious.
    """
    # Each value of the state takes about as many steps as it has points along an axis.
    work = fit.first_states().numel() * min(fit.problem.points) * fit.is_costly
    if not _is_affordable(
        fit.fields, work / len(fit.fields.starts), fit.count, len(fit.observations)
    ):
        return False
    descent = _Descent(fit)
    for iteration in progress(range(_ITERATIONS), "fitting by Gauss–Newton"):
        is_trial = not iteration and np.isfinite(give_up)
        if not descent.linearise(check=final and not is_trial):
            return False
        gained = descent.step()
        if is_trial:
            fit.fields.spurious = descent.spurious_share()
            if fit.fields.spurious > give_up:
                return True
            continue
        if (
            descent.has_converged(gained)
            if final
            else gained < 0.1 * likeness(descent.misses) + 1e-3
        ):
            break
    if final:
        descent.record()
    return True


class _Descent:
    """The state of the iteration. A Jacobian is kept for as long as it predicts the steps."""

    _jacobian: Jacobian
    _prior: Prior

    def __init__(self, fit: Fit) -> None:
        self._fit, self._freedom, self._tolerance = fit, 0.0, _LOOSEST
        self._is_stale, self._is_checked, self._priors_moved = True, False, np.inf
        self._is_last = False
        self._choose_steps(np.inf)

    def _choose_steps(self, level: float) -> None:
        self._model, self._level = self._fit.at_level(level), min(level, 0.3)
        self._segments = self._model.segments()
        self.misses = self._model.misses(self._segments)

    def linearise(self, *, check: bool) -> bool:
        """Readies the Jacobian, the priors and the active modes; False if they cost too much."""
        fit, fields, before = self._fit, self._fit.fields, _logs(self._fit.fields)
        if (level := root_mean_square(self.misses)) < self._level / 3 or (
            self._is_stale and self._freedom
        ):
            self._choose_steps(level)
        while True:
            if self._is_stale and not self._make_jacobian():
                return False
            self._prior, shares = _refit_priors(fit, self._jacobian, self.misses, self._freedom)
            self._freedom = float(shares.sum())
            # Where only noise is left, the modes that can't be afforded just stay uncertain.
            is_enough = likeness(self.misses) < 0.3 and not self._could_afford(_GROWTH * 2)
            self._is_stale = not is_enough and _widened(fields, shares)
            if check and not (self._is_stale or self._is_checked):
                self._is_checked = self._is_faithful()
                if not self._is_checked:
                    self._is_stale, self._tolerance = True, self._tolerance / 8
            if not self._is_stale:
                self._priors_moved = np.abs(_logs(fields) - before).max()
                return True

    def _make_jacobian(self) -> bool:
        model, segments, misses = self._model, self._segments, self.misses
        cheap = stand_in(model, segments.time_grid, misses, self._tolerance, holds_modes=True)
        self._is_checked = cheap is model
        # Where nothing bends, a nudge may be large, and then needs few digits.
        if model.is_linear and root_mean_square(misses) > SINGLE_PRECISION:
            cheap = cheap.in_single_precision()
        segments = segments if cheap is model else cheap.segments()
        self._work = work = segments.work / (1 + (cheap.dtype == torch.float32))
        if not _is_affordable(model.fields, work, len(segments.samples), len(misses)):
            return False
        own = misses if cheap is model else cheap.misses(segments)
        self._jacobian = _jacobian(cheap, segments, own)
        self._made_at = _point(model), misses
        return True

    def _could_afford(self, factor: float) -> bool:
        count, values = len(self._segments.samples), len(self.misses)
        return _is_affordable(self._fit.fields, self._work * factor, count, values * _GROWTH)

    def _is_faithful(self) -> bool:
        """Whether the stand-in's Jacobian is the model's, in the directions that are least certain.

        There, large effects nearly cancel, so a small error in each would pass for information.
        """
        return all(
            root_mean_square(self._moved(step) - self.misses - self._jacobian.times(step))
            < _UNFAITHFUL * _NUDGE
            for step in self._least_certain()
        )

    def _least_certain(self) -> list[np.ndarray]:
        """For the constants and for the fields, a step that changes the misses by `_NUDGE`."""
        precision = self._prior.precision(self.misses)
        normal, norms = (
            self._jacobian.normal(precision),
            np.sqrt(self._jacobian.diagonal + precision),
        )
        signs = np.random.default_rng(0).choice([-1, 1], len(norms))
        is_first = np.arange(len(norms)) < len(self._fit.point)
        rights = [norms * signs * part for part in (is_first, ~is_first) if part.any()]
        pairs = ((normal.solve(right), right) for right in rights)
        return [s * _NUDGE * np.sqrt(len(self.misses) / (s @ right + 1e-300)) for s, right in pairs]

    def _moved(self, step: np.ndarray) -> np.ndarray:
        point = _point(self._fit)
        try:
            return _move(self._model, point + step).misses(self._segments)
        finally:
            _move(self._fit, point)

    def spurious_share(self) -> float:
        """How much of what the Jacobian says of the constants is due to the noise that was fitted.

        Fitted noise disperses as short waves, whose phases then seem to tell the constants. An
        error of the fields as large as that noise changes the Jacobian by as much.
        """
        if not self._fit.constants:
            return 0.0
        count, misses, rng = len(self._fit.point), self.misses, np.random.default_rng(0)
        precision = self._prior.precision(misses)
        precision[:count] = 1e20 * self._jacobian.diagonal[:count]
        normal, step, shares = self._jacobian.normal(precision), self._least_certain()[0], []
        plain = self._moved(step) - misses
        for noise in rng.normal(0, root_mean_square(misses), (_DRAWS, len(misses))):
            error = normal.solve(self._jacobian.transposed(noise))
            change = self._moved(error + step) - self._moved(error) - plain
            shares.append((root_mean_square(change) / _NUDGE) ** 2)
        return max(shares)

    def step(self) -> float:
        """Takes a step of Levenberg–Marquardt, and returns what it took off the cost."""
        point, earlier, prior = _point(self._fit), self.misses, self._prior
        best, self.misses = minimise(
            lambda point: _move(self._model, point).misses(self._segments),
            lambda *_: self._jacobian,
            point,
            prior,
            enough=1.0 / prior.independent,
            floor=_EXACT,
            iterations=1,
            misses=earlier,
            on_step=self._fit.show,
        )
        _move(self._fit, best)
        expected = self._jacobian.times(best - self._made_at[0])
        stray = root_mean_square(self.misses - self._made_at[1] - expected)
        self._is_stale = stray > 0.2 * root_mean_square(expected) and stray > 1e-3
        return prior.cost(point, earlier) - prior.cost(best, self.misses)

    def has_converged(self, gained: float) -> bool:
        """Whether the step was within the standard errors, and the priors have settled."""
        is_small = gained * self._prior.independent < 1 and self._priors_moved < 0.3
        if self._is_stale or not (is_small or root_mean_square(self.misses) < _EXACT):
            return False
        # The uncertainties need the Jacobian of the last point, more exactly than the steps did.
        self._is_stale = not self._is_last and not self._is_faithful()
        self._is_last = True
        return not self._is_stale

    def record(self) -> None:
        """Leaves the uncertainties with the fields."""
        prior = _prior(self._fit, self.misses, self._freedom, is_tethered=False)
        self._fit.fields.linearised = self._jacobian, prior.precision(self.misses)
        _set_variances(self._fit, self._jacobian, prior, self.misses)
        self._fit.fields.spurious = self.spurious_share()


def _point(fit: Fit) -> np.ndarray:
    return np.append(fit.point, fit.fields.gathered(lambda member: member.amplitudes))


def _move(fit: Fit, point: np.ndarray) -> Fit:
    count = len(fit.point)
    fit.move(point[:count]).fields.move(point[count:])
    return fit


def _prior(fit: Fit, misses: np.ndarray, freedom: float, *, is_tethered: bool = True) -> Prior:
    """`freedom` is how many numbers the fit has taken from the data."""
    first, widths = fit.prior(), np.sqrt(fit.fields.gathered(lambda m: m.prior_variances))
    # While the fields are far off, a constant may seem to have little effect, and must not leap.
    starts = np.abs([fit.problem.equation.unknowns[name] for name in fit.constants])
    reach = np.maximum(starts, fit.sizes) / 2
    first.width[: len(starts)] = np.where(starts * is_tethered, reach, np.inf)
    low, high = (
        np.append(ends, side * np.inf * widths) for ends, side in ((first.low, -1), (first.high, 1))
    )
    independent = independent_values(misses) * max(1 - freedom / len(misses), 0.1)
    centre = np.append(first.centre, 0 * widths)
    return Prior(centre, np.append(first.width, widths), low, high, independent)


def _logs(fields: Fields) -> np.ndarray:
    return np.log([(m.smoothness.strength, *m.smoothness.lengths) for m in fields.members])


def _is_affordable(fields: Fields, work: float, segments: int, values: float) -> bool:
    modes = sum(len(member.active) for member in fields.members)
    entries = modes * max(values, modes * segments)
    return modes <= _MOST_MODES and modes * work <= MOST_WORK and entries <= _MOST_ENTRIES


def _jacobian(fit: Fit, segments: Segments, misses: np.ndarray) -> Jacobian:
    """One nudge serves all segments, as each has its own values."""
    first, members = fit.columns(segments, misses), fit.fields.members
    rows = np.empty((first.shape[1] + sum(len(m.active) for m in members), len(misses)))
    rows[: (at := first.shape[1])] = first.T
    size = segments.initial.numel()
    kept = max(size * len(segments.time_grid.outputs), 16 * len(misses))
    at_once = max(7, min(_STATE_VALUES // size, _KEPT_VALUES // kept))
    for index, member in enumerate(members):
        nudge = max(member.smoothness.strength, np.abs(member.amplitudes).max())
        nudge *= 1.0 if fit.is_linear else _NUDGE
        for modes in np.array_split(member.active, -(-len(member.active) // at_once)):
            amplitudes = fit.fields.tensors()
            amplitudes[index] = amplitudes[index].repeat(len(modes) + 1, 1, 1)
            amplitudes[index][1 + np.arange(len(modes)), :, modes] += nudge
            found = finite(fit.misses_at(segments, fit.constants, amplitudes))
            rows[at : (at := at + len(modes))] = (found[1:] - found[0]) / nudge
    shared = len(rows) - sum(len(member.active) for member in fit.fields.states)
    return Jacobian(rows[:shared].T, rows[shared:].T, segments.owners, fit.count)


def _refit_priors(
    fit: Fit, jacobian: Jacobian, misses: np.ndarray, freedom: float
) -> tuple[Prior, np.ndarray]:
    """The new prior, and the share of each active mode that the data determine."""
    fields, count = fit.fields, len(fit.point)
    for member, effects in zip(
        fields.members, fields.scattered(jacobian.diagonal[count:]), strict=True
    ):
        member.scale(np.sum(effects * member.prior_variances[member.active]), misses)
    point, slope = _point(fit), jacobian.transposed(misses)
    first, shares = _prior(fit, misses, freedom), np.zeros(0)
    noise, offset = first.variance(misses), point - first.centre

    def evidence() -> tuple[float, list[np.ndarray]]:
        """Of the linearised problem: the least cost, and the log of its posterior's narrowing."""
        nonlocal shares
        variances = fields.gathered(lambda member: member.prior_variances)
        precision = np.append(first.precision(misses)[:count], noise / variances)
        normal, pull = jacobian.normal(precision), slope + precision * offset
        step, (shared, own) = normal.solve(pull), normal.covariances()
        left = np.append(shared.diagonal(), own.diagonal(0, 1, 2))[count:] * noise
        shares = (1 - left / variances).clip(0, 1)
        slopes = [np.zeros(member.series.size) for member in fields.members]
        parts = fields.scattered(shares - (point - step)[count:] ** 2 / variances)
        for member, whole, part in zip(fields.members, slopes, parts, strict=True):
            whole[member.active] = part.sum(axis=0)
        least = (precision @ offset**2 - pull @ step) / noise
        return least + normal.log_determinant() + np.log(variances).sum(), slopes

    choose_priors(fields.members, evidence)
    return _prior(fit, misses, freedom), shares


def _widened(fields: Fields, shares: np.ndarray) -> bool:
    """Gives more modes to each field that needs them, and says whether any did."""
    grown = False
    for member, own in zip(fields.members, fields.scattered(shares), strict=True):
        count, ranks = len(member.active), np.argsort(member.ranking)[member.active]
        roughest = own[:, ranks >= np.quantile(ranks, 0.8)]
        if count < member.series.size and roughest.mean(axis=1).max() > _TELLING:
            member.widen(int(count * _GROWTH))
            grown = True
    return grown


def _set_variances(fit: Fit, jacobian: Jacobian, prior: Prior, misses: np.ndarray) -> None:
    """A mode that isn't active keeps all of its prior variance."""
    axes, count = fit.problem.axes, len(fit.problem.samples)
    for member, covariances in _blocks(
        fit, *jacobian.normal(prior.precision(misses)).covariances()
    ):
        unseen = member.prior_variances.copy()
        unseen[member.active] = 0
        each = []
        for covariance in torch.from_numpy(covariances[:count]) * prior.variance(misses):
            values, vectors = torch.linalg.eigh(covariance)
            total = member.series.values(torch.from_numpy(unseen), axes, 2)
            for part in (vectors * values.clamp(min=0).sqrt()).T.split(64):
                draws = part.new_zeros(len(part), member.series.size)
                draws[:, member.active] = part
                total = total + member.series.values(draws, axes).square().sum(dim=0)
            each.append(total)
        member.variances = torch.stack(each)


def _blocks(fit: Fit, shared: np.ndarray, own: np.ndarray) -> Iterator[tuple[Field, np.ndarray]]:
    groups = ((fit.fields.coefficients, shared[None], len(fit.point)), (fit.fields.states, own, 0))
    for members, matrices, first in groups:
        at = first
        for member in members:
            part = slice(at, at := at + len(member.active))
            if member.is_learned:
                yield member, matrices[:, part, part]
