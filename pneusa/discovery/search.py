"""The search for the fewest terms that explain one equation's weak residual down to its noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice, product

import numpy as np

from pneusa.discovery.weak_form import Misfit, WeakForm
from pneusa.inverse.subsets import Subset, best_subsets, column_lengths, least_squares

_MOST_TERMS = 12
# The fall in χ² that a term must bring, and what each factor or derivative in it adds to that.
_PRICE, _COMPLEXITY = 18.0, 2.0
# The χ² per weak equation that noise may explain, and the share of an excess that costs a price.
_EXPLAINED, _SHARE = 1.3, 0.5
# A search among all terms may miss a formula of simple ones, so these complexities go first.
_LEVELS = (3, 4, 5, np.inf)
# A weight must be so many standard errors from zero.
SIGNIFICANT = 2.0
_STEPS, _ROUNDS, _DAMPING = 6, 5, 5.0


@dataclass(frozen=True)
class Trial:
    """Some candidates, with their best weights among those of all columns."""

    subset: Subset
    weights: np.ndarray
    misfit: Misfit

    @property
    def chi_squared(self) -> float:
        return self.misfit.chi_squared


class Search:
    """χ² is not quadratic in the weights, as the covariance depends on them. So quadratic
    approximations propose subsets of the columns, and each proposal is then fitted exactly.

    Args:
        form: Its first column is the given equation.
        forced: The columns that are in every trial, at no price.
        complexities: Those of the columns that are candidates.
        rank: How many of some columns are independent as formulas, whatever the snapshots.
    """

    def __init__(
        self,
        form: WeakForm,
        forced: Subset,
        complexities: dict[int, float],
        rank: Callable[[Subset], int],
    ) -> None:
        self.form, self.forced, self.rank = form, forced, rank
        self.complexities = {at: own for at, own in complexities.items() if form.is_finite[at]}
        self.explained = _EXPLAINED * form.equations + 4 * np.sqrt(2 * form.equations)
        self._largest = min(_MOST_TERMS, form.equations // 4)
        self._trials: dict[Subset, Trial] = {}
        self._refused: set[Subset] = set()
        self._factors: dict[tuple[Subset, bool], np.ndarray] = {}

    def best(self, damping: list[int]) -> Trial:
        """The `damping` columns are high derivatives, by whose noise the first proposals give
        less weight to short waves."""
        weights = np.eye(self.form.columns)[0]
        lengths = column_lengths(self.form.signal_factor(weights))
        weights[damping] = _DAMPING * lengths[0] / lengths[damping]
        factor = self.form.signal_factor(weights)
        self.fit((), factor)
        for _ in range(_ROUNDS):
            self._propose(factor)
            if (anchor := self.leader()).chi_squared > self.explained:
                anchor = min(
                    self._trials.values(), key=lambda t: t.chi_squared + self.price(t.subset)
                )
            if (anchor.subset, False) in self._factors:
                break
            factor = self._factor(anchor, is_local=False)
        for _ in range(_ROUNDS):
            leader = self.leader()
            factor = self._factor(leader, is_local=True)
            found = self._subsets(factor, list(self.complexities), [leader.subset])
            self.fit(min(found, key=lambda s: self._scaled(found[s]) + self.price(s)), factor)
            if self.leader() is leader:
                break
        return self.leader()

    def admitted(self, is_well_posed: Callable[[Trial], bool]) -> Trial:
        """The best trial that is well-posed, and in which no weight's own error covers it.

        One that fails is tried without a term, as in backward elimination.
        """
        while (trial := self.leader()).subset:
            errors = self.standard_errors(trial)
            scores = {at: abs(trial.weights[at]) / errors[at] for at in trial.subset}
            weakest = sorted(scores, key=scores.__getitem__)
            if scores[weakest[0]] > SIGNIFICANT:
                if is_well_posed(trial):
                    break
                weakest = [at for at in weakest if is_well_posed(_without(trial, at))] or weakest
            self._refused.add(trial.subset)
            self.fit(_without(trial, weakest[0]).subset, trial.misfit.factor)
        return trial

    def alternatives(self, best: Trial, count: int) -> list[Trial]:
        """The likeliest trials that can't spell the best one, as u_xx and u_yy can laplace(u)."""
        factor, scores = self._factor(best, is_local=False), dict[Subset, float]()
        largest = min(len(best.subset) + 1, self._largest)
        for dropped in best.subset:
            allowed = [at for at in self.complexities if at != dropped]
            rest = tuple(at for at in best.subset if at != dropped)
            found = best_subsets(factor, self.forced, allowed, largest, [rest], width=8)
            own = {s: found[s] + self.price(s) for s in found}
            new = (
                s
                for s in sorted(own, key=own.__getitem__)
                if len(s) == self.rank(s) < self.rank(s + best.subset)
            )
            scores |= {s: own[s] for s in islice(new, 2)}
        return [self.fit(s, factor) for s in sorted(scores, key=scores.__getitem__)[:count]]

    def swaps(self, best: Trial, columns: list[int]) -> list[Trial]:
        """The trials with one of these columns in place of another.

        The best one's covariance can hide a rival of a higher order from the `alternatives`.
        """
        subsets = (
            tuple(sorted({*best.subset} ^ {old, new}))
            for old, new in product(columns, repeat=2)
            if old in best.subset and new not in best.subset
        )
        factor = self._factor(best, is_local=False)
        return [self.fit(s, factor) for s in subsets if self.rank(s) == len(s)]

    def extension(self, best: Trial) -> Trial | None:
        """The best trial with one more term, if that term earns half of its price."""
        factor, size = self._factor(best, is_local=True), len(best.subset) + 1
        others = [at for at in self.complexities if self.rank((*best.subset, at)) == size]
        found = best_subsets(
            factor, (*self.forced, *best.subset), others, int(size <= self._largest)
        )
        added = min(found, key=lambda s: self._scaled(found[s]) + self.price(s) / 2)
        trial = self.fit(tuple(sorted(best.subset + added)), factor)
        return trial if self.evidence(best, trial) > self.price(added) / 2 else None

    def fit(self, subset: Subset, factor: np.ndarray) -> Trial:
        """Gauss–Helmert steps, from the weights that are best for `factor`."""
        if subset not in self._trials:
            free, steps = [*self.forced, *subset], []
            lowest = min((trial.chi_squared for trial in self._trials.values()), default=np.inf)
            weights = least_squares(factor, free)
            for _ in range(_STEPS):
                misfit = self.form.misfit(weights, free)
                weights = least_squares(misfit.factor, free)
                steps.append(Trial(subset, weights, misfit))
                reached, hoped = misfit.chi_squared, float(np.sum((misfit.factor @ weights) ** 2))
                is_hopeless = hoped - 10 * (reached - hoped) > lowest + 5 * _PRICE
                if is_hopeless or self._scaled(reached) - self._scaled(hoped) < 1:
                    break
            self._trials[subset] = min(steps, key=lambda trial: trial.chi_squared)
        return self._trials[subset]

    def price(self, subset: Subset) -> float:
        return sum(_PRICE + _COMPLEXITY * self.complexities[at] for at in subset)

    def evidence(self, trial: Trial, other: Trial) -> float:
        """How much better `other` fits, as a fall in χ²."""
        fall = trial.chi_squared - other.chi_squared
        distance = float(np.sum((trial.misfit.correction - other.misfit.correction) ** 2))
        scaled = self._scaled(trial.chi_squared) - self._scaled(other.chi_squared)
        return min(float(scaled), evidence(fall, distance), key=abs)

    def standard_errors(self, trial: Trial) -> dict[int, float]:
        """By column. What noise can't explain may be one error that all equations share."""
        free = [*self.forced, *trial.subset]
        lengths = column_lengths(columns := trial.misfit.factor[:, free])
        spreads = np.linalg.norm(np.linalg.pinv(columns / lengths, rtol=1e-14), axis=1) / lengths
        excess = max(trial.chi_squared - self.explained, 0)
        errors = np.where(spreads > 0, spreads, 1e100) * np.sqrt(1 + excess)
        return dict(zip(free, errors.tolist(), strict=True))

    def _better(self, trial: Trial, other: Trial) -> Trial:
        extra = self.price(other.subset) - self.price(trial.subset)
        return other if self.evidence(trial, other) > extra else trial

    def leader(self) -> Trial:
        subsets = sorted((s for s in self._trials if s not in self._refused), key=self.price)
        return reduce(self._better, (self._trials[subset] for subset in subsets))

    def _propose(self, factor: np.ndarray) -> None:
        found: dict[Subset, float] = {}
        for most in _LEVELS:
            allowed = [at for at, complexity in self.complexities.items() if complexity <= most]
            found |= self._subsets(factor, allowed, sorted(found, key=found.__getitem__)[:1])
            cheapest = min(found, key=lambda s: self._score(s, found[s]))
            for subset in (_elbow(found, 4.0), cheapest, _elbow(found, 1.3)):
                if self._may_lead(subset, found[subset], factor):
                    self.fit(subset, factor)

    def _may_lead(self, subset: Subset, misfit: float, factor: np.ndarray) -> bool:
        leader = self.leader()
        if leader.chi_squared > self.explained or self.price(subset) < self.price(leader.subset):
            return True
        own = np.sum((factor @ least_squares(factor, [*self.forced, *leader.subset])) ** 2)
        return self._score(subset, misfit) < self._score(leader.subset, own)

    def _subsets(
        self, factor: np.ndarray, allowed: list[int], seeds: list[Subset]
    ) -> dict[Subset, float]:
        found = best_subsets(factor, self.forced, allowed, self._largest, seeds)
        # Terms that cancel on paper would be fitted to the errors of their quadrature.
        return {subset: found[subset] for subset in found if self.rank(subset) == len(subset)}

    def _factor(self, trial: Trial, *, is_local: bool) -> np.ndarray:
        key = trial.subset, is_local
        if key not in self._factors and is_local:
            self._factors[key] = self.form.misfit(
                trial.weights, [*self.forced, *self.complexities]
            ).factor
        elif key not in self._factors:
            self._factors[key] = self.form.signal_factor(trial.weights)
        return self._factors[key]

    def _score(self, subset: Subset, without_noise: float) -> float:
        return self._scaled(without_noise + self.form.equations) + self.price(subset)

    def _scaled(self, chi_squared: float) -> float:
        """Beyond what noise explains, errors are systematic, and only their ratios count."""
        excess, scale = max(chi_squared - self.explained, 0), _PRICE / _SHARE
        return float(chi_squared - excess + scale * np.log1p(excess / scale))


def evidence(fall: float, distance: float) -> float:
    """What a fall Δ in χ² from one model to another counts for.

    Two models weigh different parts of the noise, which moves Δ by about √(2 d), for d the squared
    distance of their misses. So, as in Vuong's test, it counts as Δ² / d at most. That is Δ itself
    if one model only adds a small term to the other.
    """
    return float(fall * min(1, abs(fall) / (distance + 1e-300)))


def _without(trial: Trial, column: int) -> Trial:
    return replace(trial, subset=tuple(at for at in trial.subset if at != column))


def _elbow(misfits: dict[Subset, float], ratio: float) -> Subset:
    """The subset beyond which a further term no longer cuts the misfit by `ratio`."""
    return min(misfits, key=lambda s: (misfits[s] + 1e-12 * misfits[()]) * ratio ** len(s))
