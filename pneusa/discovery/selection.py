"""The terms that each equation lacks by the weak form, their runners-up, and any doubts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from math import prod

import numpy as np
import sympy

from pneusa.discovery.candidates import Candidate, Library, candidates, spell
from pneusa.discovery.posedness import Posedness
from pneusa.discovery.search import SIGNIFICANT, Search, Trial
from pneusa.discovery.snapshots import Snapshots, read_snapshots
from pneusa.discovery.terms import Piece, Term, Terms
from pneusa.discovery.weak_form import WeakForm
from pneusa.equations.operators import slope
from pneusa.errors import InputError
from pneusa.inverse.subsets import Subset
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem

_RUNNERS_UP = 3
# A runner-up whose χ² is worse by less than this fits as well; one with more terms must be closer.
_CLOSE, _CLOSE_IF_LONGER = 9.0, 4.0
_RELINEARISATIONS = 4


@dataclass(frozen=True)
class Formula:
    """Terms to add to one equation, and the constants that go with them.

    Attributes:
        weights: By the text of each term.
        errors: The weights' standard errors.
        constants: Those in `data.learn`, each with its standard error.
        misfit: χ² per weak equation, which is near 1 if only noise is left.
        is_explained: Whether noise can explain that misfit.
        price: The fall in χ² that its terms must bring.
        evidence: By how much its χ² is worse than the chosen formula's.
    """

    weights: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    constants: dict[str, tuple[float, float]] = field(default_factory=dict)
    misfit: float = 1.0
    is_explained: bool = True
    price: float = 0.0
    evidence: float = 0.0

    @property
    def text(self) -> str:
        return spell(self.weights)

    @property
    def is_significant(self) -> bool:
        """Whether no weight's own error covers it."""
        return all(abs(w) > SIGNIFICANT * self.errors[text] for text, w in self.weights.items())

    def rivals(self, chosen: "Formula") -> bool:
        """Whether the snapshots can't tell it from the chosen formula."""
        if self.weights.keys() > chosen.weights.keys():
            return -self.evidence > (self.price - chosen.price) / 2
        is_longer = len(self.weights) > len(chosen.weights)
        return self.evidence < (_CLOSE_IF_LONGER if is_longer else _CLOSE)


# By field, the chosen formula and then its runners-up.
Ranking = dict[str, list[Formula]]
Test = Callable[[Mapping[str, Formula]], bool]


@dataclass(frozen=True)
class Selection:
    """What the weak form has found.

    Attributes:
        noise: Each field's standard deviation.
        is_white: Whether all of that noise is.
        is_well_posed: Tests the given equations with a formula for each field.
        ill_posed: By field, the formula that fitted best but failed that test.
    """

    formulas: Ranking
    noise: dict[str, float]
    has_signal: bool = True
    is_white: bool = True
    is_well_posed: Test = lambda _: True
    ill_posed: dict[str, Formula] = field(default_factory=dict)

    @property
    def chosen(self) -> dict[str, Formula]:
        return _chosen(self.formulas)

    @property
    def warnings(self) -> list[str]:
        if not self.has_signal:
            return ["Nothing was found: data.observations hold only noise about a constant."]
        notes = [
            f"The terms that fit best, {spell(formula.weights, 3)}, make the equation of {name} "
            "ill-posed, and are left out. Check that the times run forward. If so, a term that "
            "damps short waves is below the noise, or beyond model.discover.order."
            for name, formula in self.ill_posed.items()
        ]
        for name, own in self.formulas.items():
            if own[0].weights or name not in self.ill_posed:
                notes += _doubts(name, *own)
        return notes


def select(problem: Problem, observations: Observations, library: Library) -> Selection:
    terms = Terms.of(problem, np.unique(observations.component).tolist())
    options = {name: candidates(terms, library, name) for name in terms.targets}
    samples = read_snapshots(observations, problem)
    variances = dict(
        zip(terms.observed, np.mean([s.deviation**2 for s in samples], axis=0), strict=True)
    )
    components = problem.equation.components
    noise = {n: float(np.sqrt(sum(variances[c] for c in components[n]))) for n in terms.fields}
    if not any(snapshots.has_signal for snapshots in samples):
        return Selection({name: [Formula()] for name in options}, noise, has_signal=False)
    posedness = Posedness(terms, samples)
    by_text = {name: {option.text: option.term for option in own} for name, own in options.items()}

    def is_well_posed(formulas: Mapping[str, Formula]) -> bool:
        added = {
            n: {by_text[n][t]: w for t, w in own.weights.items()} for n, own in formulas.items()
        }
        constants = {n: v for own in formulas.values() for n, (v, _) in own.constants.items()}
        return posedness.holds(added, constants)

    def ranked(name: str, beside: Ranking | None) -> list[Formula]:
        """Among what is well-posed `beside` the other fields' formulas, if those are given."""

        def allows(formula: Formula) -> bool:
            return beside is None or is_well_posed(_chosen(beside) | {name: formula})

        return _select_for(terms, name, options[name], samples, library.order, allows)

    found = best = {name: ranked(name, None) for name in options}
    if not is_well_posed(_chosen(best)):
        found = _made_well_posed(best, ranked, is_well_posed)
    chosen = _chosen(found)
    found = {
        name: [first, *(other for other in others if is_well_posed(chosen | {name: other}))]
        for name, (first, *others) in found.items()
    }
    ill_posed = {n: f for n, f in _chosen(best).items() if f.text != chosen[n].text}
    is_white = all(s.is_white for s in samples)
    return Selection(
        found, noise, is_white=is_white, is_well_posed=is_well_posed, ill_posed=ill_posed
    )


def _chosen(ranking: Ranking) -> dict[str, Formula]:
    return {name: formulas[0] for name, formulas in ranking.items()}


def _made_well_posed(
    best: Ranking, ranked: Callable[[str, Ranking], list[Formula]], is_well_posed: Test
) -> Ranking:
    """Fields are well-posed only together. One formula is changed if that is enough."""
    changes = (best | {name: ranked(name, best)} for name in best)
    if enough := [change for change in changes if is_well_posed(_chosen(change))]:
        return min(enough, key=lambda change: prod(own[0].misfit for own in change.values()))
    found = {name: [Formula()] for name in best}
    for name in best:
        found[name] = ranked(name, found)
    return found


def _select_for(
    terms: Terms,
    name: str,
    options: list[Candidate],
    samples: Sequence[Snapshots],
    order: int,
    allows: Callable[[Formula], bool],
) -> list[Formula]:
    given, damping = terms.residual(name), terms.damping(name, max(order // 2, 1))
    slopes = {n: own for n in terms.problem.equation.unknowns if (own := _slope(given, n))}
    columns = [given, *slopes.values(), *(option.term for option in options), *damping]
    forced = tuple(range(1, 1 + len(slopes)))
    by_column = dict(enumerate(options, 1 + len(slopes)))
    is_linear = not any(_slope(own, n) for own in slopes.values() for n in slopes)

    expanded = cache(lambda column: terms.expanded(columns[column]))

    @cache
    def rank(subset: Subset) -> int:
        own = [expanded(column) for column in subset]
        products = set().union(*own)
        if len(products) == sum(map(len, own)):
            return len(subset)
        return int(np.linalg.matrix_rank([[term.get(p, 0) for term in own] for p in products]))

    def constants(trial: Trial) -> dict[str, float]:
        starts = terms.problem.constants
        return {n: float(starts[n] + trial.weights[at]) for at, n in enumerate(slopes, 1)}

    # A constant that enters nonlinearly needs its slope at a value near its own.
    for left in reversed(range(1 if is_linear else _RELINEARISATIONS)):
        form = WeakForm(terms, columns, samples)
        if not form.is_finite[: 1 + len(slopes)].all():
            raise InputError(
                f"data.equations.{name} is not finite on the smoothed observations. Keep the "
                "arguments of its roots and logarithms positive, as in max(u, 1e-6)."
            )
        search = Search(
            form, forced, {at: option.complexity for at, option in by_column.items()}, rank
        )
        best = search.best(list(range(len(columns) - len(damping), len(columns))))
        if left:
            terms = replace(terms, problem=terms.problem.with_constants(constants(best)))

    def formula(trial: Trial) -> Formula:
        errors = search.standard_errors(trial)
        return Formula(
            weights={by_column[at].text: float(trial.weights[at]) for at in trial.subset},
            errors={by_column[at].text: errors[at] for at in trial.subset},
            constants={n: (v, errors[at]) for at, (n, v) in enumerate(constants(trial).items(), 1)},
            misfit=trial.chi_squared / form.equations,
            is_explained=trial.chi_squared <= search.explained,
            price=search.price(trial.subset),
            evidence=search.evidence(trial, best),
        )

    others = search.alternatives(best, _RUNNERS_UP)
    # The search for runners-up may turn up a better formula, or the best may be refused.
    if (admitted := search.admitted(lambda trial: allows(formula(trial)))) is not best:
        best = admitted
        others = search.alternatives(best, _RUNNERS_UP)
    swapped = search.swaps(best, [at for at, c in by_column.items() if _meets_walls(terms, c.term)])
    known, first = {trial.subset for trial in others}, formula(best)
    others += [t for t in swapped if t.subset not in known and formula(t).rivals(first)]
    others += filter(None, [search.extension(best)])
    others.sort(key=lambda trial: search.evidence(trial, best) + search.price(trial.subset))
    rest = map(formula, others)
    return [first, *(other for other in rest if other.is_significant or not other.rivals(first))]


def _meets_walls(terms: Terms, term: Term) -> bool:
    """Whether it is a field or its derivative across walls, whose order their conditions tell."""
    axes, state = terms.problem.axes, terms.problem.equation.state
    return bool(terms.problem.equation.conditions) and all(
        f.as_coeff_Mul()[1] in state
        and not any(n and not axis.takes_conditions for n, axis in zip(orders, axes, strict=True))
        and np.count_nonzero([in_time, *orders]) <= 1
        for _, (in_time, *orders), f in term
    )


def _doubts(name: str, best: Formula, *others: Formula) -> list[str]:
    notes = []
    if not best.weights:
        notes.append(f"Nothing was found for {name}: no term fits better than chance.")
    if rivals := [other for other in others if other.rivals(best)]:
        notes.append(
            f"The data can't tell {spell(best.weights, 3)} from {spell(rivals[0].weights, 3)} in "
            f"the equation of {name}. Add snapshots from another initial state, or with less noise."
        )
    if not best.is_explained:
        notes.append(
            f"The equation of {name} misses the snapshots by {np.sqrt(best.misfit):.3g} times "
            "their noise. They may be too coarse, their noise may be smooth in both time and "
            "space, or a term is not among the candidates: add it to model.discover.functions."
        )
    return notes


def _slope(term: Term, constant: str) -> Term:
    symbol = sympy.Symbol(constant, real=True)
    return tuple(Piece(part, orders, slope(f, symbol)) for part, orders, f in term if f.has(symbol))
