"""Evaluates rates from coefficients to coefficients, with the fewest transforms."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, reduce

import numpy as np
import sympy
import torch
from sympy import Expr, S, Symbol
from torch import Tensor

from pneusa.equations.equation import Expressions, in_background
from pneusa.equations.operators import TIME, Applied, Multiplier, Operator
from pneusa.equations.transforms import Flips, Linear, Setting, fewest_transforms
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.evaluator import Evaluator, History, Jets, stack
from pneusa.spaces.bases import Map
from pneusa.spaces.constraints import potential_symbol
from pneusa.spaces.grid import LARGE
from pneusa.spaces.multipliers import mode_factors


class SpectralEvaluator(Evaluator):
    """Takes the state as its coefficients within `modes`, and gives products on the grid.

    The first `rates` of the expressions are the rates, which `coefficients` makes of the products.
    The values of the others follow the products.

    Args:
        closed: The rates that `coefficients` is to add values on the grid to.
    """

    def __init__(
        self,
        discrete: Discretisation,
        expressions: Sequence[Expr],
        background: History | None,
        *,
        modes: Sequence[int],
        rates: int,
        closed: Sequence[int],
        given: tuple[Symbol, ...],
    ) -> None:
        self._discrete, self._modes, self._rates, self._given = discrete, modes, rates, given
        self._added = {row: Symbol(f"added to {row}", real=True) for row in closed}
        self._symbol = cache(self._make_symbol)
        super().__init__(discrete, expressions, background, given=given)

    def coefficients(
        self, state: Tensor, values: Sequence[Tensor], added: Sequence[Tensor], shape: Sequence[int]
    ) -> list[Tensor]:
        """Of each rate, from what a call gave for the state. `shape` is that of a field."""
        products = list(values[: self.products])
        for at, place, weight in self._additions:
            products[at] = torch.add(products[at], added[place], alpha=weight)
        known = [*state.unbind(), *self._analyse(products, shape), *self._fixed]
        return [total(known) for total in self._sums]

    def _staged(
        self, expressions: Expressions, held: tuple[Symbol, ...]
    ) -> tuple[Expressions, tuple[Symbol, ...], Callable[[list[Expr]], Jets]]:
        discrete, grid, added = self._discrete, self.grid, list(self._added.values())
        rates = [
            rate + self._added.get(at, 0) for at, rate in enumerate(expressions[: self._rates])
        ]
        self.transforms = plan = fewest_transforms(
            tuple(rates), expressions[self._rates :], self._setting()
        )
        self.products, products = len(plan.products), [own for own, _ in plan.products.values()]
        self._additions = [
            (at, place, float(weight))
            for at, product in enumerate(products)
            for place, symbol in enumerate(added)
            if product.has(symbol) and (weight := product.diff(symbol))
        ]
        analysis = cache(lambda flips: grid.analysis(flips, modes=self._modes))
        self._analyse = _together(analysis, [flips for _, flips in plan.products.values()])
        self._fixed = [
            analysis(None)(discrete.problem.bindings(grid).spread(discrete.constant(own)))
            for own in plan.fixed.values()
        ]
        self._sums = [
            self._sum(terms, [*held, *plan.products, *plan.fixed]) for terms in plan.rates
        ]
        sums = [self._sum(terms, held) for terms, _ in plan.factors.values()]
        synthesise = _together(grid.synthesis, [flips for _, flips in plan.factors.values()])

        def jets(wanted: list[Expr]) -> Jets:
            ordered, differentiate = grid.jets(tuple(plan.factors), wanted)

            def compute(state: Tensor) -> list[Tensor]:
                components = state.unbind()
                return differentiate(synthesise([own(components) for own in sums], state.shape[1:]))

            return ordered, compute

        bare = (product.xreplace(dict.fromkeys(added, S.Zero)) for product in products)
        return (*bare, *plan.others), tuple(plan.factors), jets

    def _setting(self) -> Setting:
        equation, axes = self._discrete.equation, self.grid.axes
        calculus, pressures = equation.calculus, equation.pressures
        coefficients = (*calculus.coefficients, *map(in_background, calculus.coefficients))
        return Setting(
            equation.state,
            (*self._given, *self._added.values()),
            (TIME, *map(in_background, equation.state)),
            (*calculus.coordinates, *coefficients),
            tuple(axis.has_parity for axis in axes),
            all(3 * a.highest_mode(n) < a.period for a, n in zip(axes, self._modes, strict=True)),
            pressures.divergence if pressures and not any(pressures.values) else (),
        )

    def _sum(self, terms: Iterable[Linear], names: Sequence[Expr]) -> Callable[..., Tensor]:
        """A function of the named coefficients. Each is multiplied once, by all its operators."""
        by_base: dict[int, list[Linear]] = {}
        for term in terms:
            by_base.setdefault(names.index(term.base), []).append(term)
        factors = [(at, self._factor(own)) for at, own in by_base.items()]
        zero = self.grid.tensor(np.array(0j if self.grid.is_complex else 0.0))

        def total(known: Sequence[Tensor]) -> Tensor:
            found = None
            for at, factor in factors:
                if found is None:
                    found = known[at] if factor is _ONE else known[at] * factor
                elif isinstance(factor, Tensor):
                    found = torch.addcmul(found, known[at], factor)
                else:
                    found = torch.add(found, known[at], alpha=factor)
            return zero if found is None else found

        return total

    def _factor(self, terms: Sequence[Linear]) -> Tensor | float:
        exact, grid = self._discrete.exact, self.grid
        if not any(term.chain for term in terms):
            if (weight := sympy.Add(*(term.weight for term in terms))).is_number:
                return _ONE if float(weight) == 1 else float(weight)
            return self._discrete.constant(weight)
        each = (
            reduce(torch.mul, map(self._symbol, term.chain), exact.constant(term.weight))
            for term in terms
        )
        found = reduce(torch.add, each)
        found = found.to(grid.dtype.to_complex() if found.is_complex() else grid.dtype)
        # In full, a loop over the modes needs no inner one, which would be short.
        return torch.broadcast_tensors(found, self._symbol(None))[0].contiguous()

    def _make_symbol(self, operator: Operator | None) -> Tensor:
        """In double precision. For None, it is 1."""
        exact = self._discrete.exact
        grid = exact.grid
        if operator is None:
            found = grid.tensor(grid.mask(grid.shape))
        elif isinstance(operator, Applied):
            found = grid.tensor(grid.symbol(operator.derivative))
        elif isinstance(operator, Multiplier):
            found = mode_factors(operator, grid, exact)
        else:
            found = potential_symbol(exact.spaces, *map(int, operator.args[1:3]))
        return grid.stored(found, self._modes)


_ONE = 1.0


def _together(
    transform: Callable[[Flips], Map], flips: Sequence[Flips]
) -> Callable[[Sequence[Tensor], Sequence[int]], list[Tensor]]:
    """One transform serves all the fields of equal flips, unless they would overflow a cache."""
    groups = [
        (transform(own), [at for at, other in enumerate(flips) if other == own])
        for own in dict.fromkeys(flips)
    ]

    def apply(fields: Sequence[Tensor], shape: Sequence[int]) -> list[Tensor]:
        found = list(fields)
        for function, members in groups:
            is_large = fields[members[0]].is_cpu and torch.Size(shape).numel() > LARGE / 2
            for some in ([at] for at in members) if is_large else [members]:
                results = function(stack([fields[at] for at in some], shape)).unbind()
                for at, result in zip(some, results, strict=True):
                    found[at] = result
        return found

    return apply
