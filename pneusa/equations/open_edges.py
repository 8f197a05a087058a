"""A perfectly matched layer beyond open edges, written into the equation itself.

In the layer, each ∂x becomes ∂x / (1 + σ/∂t). That is ∂x f − ψ for a *memory* field with
∂t ψ = σ (∂x f − ψ). The absorption σ is zero within the range, where the equation stays as it was.

The layers of the two ends meet, and there a field passes from one end's level to the other's. The
levels between are no equilibria, so a nonlinear term without derivatives fades out there.
"""

from dataclasses import replace

import sympy
from sympy import Expr, S, Symbol

from pneusa.equations.equation import Equation, local_slopes
from pneusa.equations.operators import (
    TIME,
    Applied,
    Derivative,
    OnWall,
    degree,
    has_inverse,
    jets,
    substitute,
)
from pneusa.errors import InputError


def with_layers(equation: Equation, *, fades: bool) -> Equation:
    """The equation with memory fields after its own components, if it has open axes."""
    calculus, count = equation.calculus, len(equation.calculus.axes)
    absorptions = {
        index: Symbol(f"absorption along {axis.name}", real=True)
        for index, axis in enumerate(calculus.axes)
        if axis.absorbs
    }
    if not absorptions:
        return equation
    speeds = {symbol: (index, _speeds(equation, index)) for index, symbol in absorptions.items()}
    if fades:
        equation = _faded(
            equation, [index for index in absorptions if calculus.axes[index].periodic]
        )
        calculus = equation.calculus
    memories: dict[tuple[Expr, int], Symbol] = {}
    differentiated: dict[Symbol, tuple[Expr, int]] = {}
    layered = replace(calculus, coefficients=(*calculus.coefficients, *absorptions.values()))

    def stretched(node: Applied) -> Expr:
        nonlocal layered
        orders = node.derivative.orders
        others = tuple(0 if index in absorptions else n for index, n in enumerate(orders))
        result = node.args[0]
        if any(others):
            result = Applied.of(result, node.derivative._replace(orders=others))
        for index in [at for at in absorptions for _ in range(orders[at])]:
            # As a whole, ∂x (∂x f − ψ) takes one transform where its terms would take two.
            once = Derivative(tuple(int(at == index) for at in range(count)), 0, (0,) * count)
            is_whole = result.is_Add and all(axis.periodic for axis in calculus.axes)
            change = Applied.of(result, once) if is_whole else layered.differentiate(result, index)
            name = Symbol(f"memory {len(memories) + 1}", real=True)
            memory = memories.setdefault((change, index), name)
            differentiated[memory], result = (result, index), change - memory
            layered = replace(layered, fields=(*calculus.fields, *memories.values()))
        return result

    def stretch(expression: Expr) -> Expr:
        return expression.replace(
            lambda n: isinstance(n, Applied) and n.has(*calculus.fields) and not n.has(OnWall),
            stretched,
        )

    damping = [sympy.expand_mul(stretch(part), deep=False) - part for part in equation.linear]
    explicit = [stretch(part) + own for part, own in zip(equation.explicit, damping, strict=True)]
    rates = [stretch(rate) for rate in equation.rates]
    more = [absorptions[index] * (change - memory) for (change, index), memory in memories.items()]
    zeros = (S.Zero,) * len(more)
    return replace(
        equation,
        calculus=layered,
        rates=(*rates, *more),
        linear=(*equation.linear, *zeros),
        explicit=(*explicit, *more),
        shifted=(*map(sympy.Add, equation.shifted, damping), *more),
        lifts=(*equation.lifts, *zeros),
        noise=equation.noise and (*equation.noise, *zeros),
        conditions=equation.conditions and (*equation.conditions, *[((),) * count] * len(more)),
        absorptions=speeds,
        memories=tuple(differentiated.values()),
    )


def _faded(equation: Equation, indices: list[int]) -> Equation:
    calculus, state = equation.calculus, equation.state
    fades = {Symbol(f"fade along {calculus.axes[i].name}", real=True): i for i in indices}

    def is_reaction(term: Expr) -> bool:
        return degree(term, state) > 1 and not term.has(Applied)

    changes = [
        (sympy.Mul(*fades) - 1) * sympy.Add(*filter(is_reaction, sympy.Add.make_args(rate)))
        for rate in equation.rates
    ]
    if not any(changes):
        return equation
    changes = [sympy.expand_mul(change, deep=False) for change in changes]
    return replace(
        equation,
        calculus=replace(calculus, coefficients=(*calculus.coefficients, *fades)),
        rates=tuple(map(sympy.Add, equation.rates, changes)),
        explicit=tuple(map(sympy.Add, equation.explicit, changes)),
        fades=fades,
    )


def _speeds(equation: Equation, index: int) -> tuple[Expr, ...]:
    """The squares of the speeds along an axis: of each field alone, and of each pair of them."""
    calculus, name = equation.calculus, equation.calculus.axes[index].name
    at_rest = {**dict.fromkeys(jets(equation.rates, equation.state), S.Zero), TIME: S.Zero}
    slopes: dict[tuple[int, int, int], Expr] = {}
    for (row, column, orders, _), weight in local_slopes(equation.rates, calculus).items():
        if sum(orders) == orders[index]:
            at_rest |= dict.fromkeys(jets([weight], equation.state), S.Zero)
            slopes[row, column, orders[index]] = substitute(weight, at_rest)
    pairs = [
        (order + back, weight * other)
        for (row, column, order), weight in slopes.items()
        for back in range(5)
        if (other := slopes.get((column, row, back), S.Zero)) != 0 and weight != 0
    ]
    is_local = not (has_inverse(*equation.rates) or equation.operators)
    if max((order for order, _ in pairs), default=0) != 2 or not is_local or equation.masses:
        raise InputError(
            f"data.axes.{name}.boundary: open is for waves of a finite speed, such as "
            f"u_tt: c^2*laplace(u), with no diffusion, dispersion or Poisson solve. Use walls."
        )
    return tuple(dict.fromkeys(square for order, square in pairs if order == 2))
