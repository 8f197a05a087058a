"""Integrals, values at a place, Fourier multipliers and convolutions, from their arguments.

Each is linear, so it is taken term by term, and real and imaginary parts apart.
"""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
import sympy
from sympy import Expr, I, S, Symbol

from pneusa.equations.calculus import Calculus
from pneusa.equations.operators import (
    TIME,
    Applied,
    At,
    Convolution,
    Mean,
    Multiplier,
    Operator,
    Reduction,
    Shape,
    displacement,
    split_complex,
    wavenumber,
)
from pneusa.equations.scanning import evaluate


def mean(calculus: Calculus, expression: Expr, *along: Expr) -> Expr:
    """Over these axes, or over all."""
    indices = _indices(calculus, along)
    varying = *calculus.fields, *calculus.coefficients, *(calculus.coordinates[i] for i in indices)

    def of(term: Expr) -> Expr:
        if not term.has(*varying):
            return term
        axes = range(len(calculus.axes))
        return Mean(
            term,
            sympy.Tuple(*(calculus.parity(term, i) if i in indices else Mean.KEPT for i in axes)),
        )

    return _by_term(calculus, of, expression)


def integral(calculus: Calculus, expression: Expr, *along: Expr) -> Expr:
    size = prod(calculus.axes[index].length for index in _indices(calculus, along))
    return size * mean(calculus, expression, *along)


def at(calculus: Calculus, expression: Expr, *pairs: Expr) -> Expr:
    """`pairs` are axes, each followed by its place."""
    if not pairs or len(pairs) % 2:
        raise ValueError("at takes axes with their places, as in at(u, x, 0.3)")
    for index, place in zip(_indices(calculus, pairs[::2]), pairs[1::2], strict=True):
        axis = calculus.axes[index]
        if not (place.is_number and place.is_real and axis.start <= float(place) <= axis.stop):
            raise ValueError(f"at takes a fixed {axis.name} from {axis.start:g} to {axis.stop:g}")
        expression = _at(calculus, calculus.pointwise(expression), index, place)
    return expression


def _at(calculus: Calculus, node: Expr, index: int, place: Expr) -> Expr:
    """A function's value there is that of its arguments' values, so only series are evaluated."""
    if node == calculus.coordinates[index]:
        return place
    if isinstance(node, Reduction) and node.reduces(index):
        return node
    if not (
        node in (*calculus.fields, *calculus.coefficients) or isinstance(node, Operator | Shape)
    ):
        arguments = [_at(calculus, argument, index, place) for argument in node.args]
        return node if arguments == list(node.args) else node.func(*arguments)
    order, is_series = 0, node.has(*calculus.fields)
    if isinstance(node, Applied) and is_series:
        # An odd derivative of sines is a cosine series, which their points don't determine.
        orders, inversions, _ = derivative = node.derivative
        order, others = orders[index], (*orders[:index], 0, *orders[index + 1 :])
        is_plain = not (any(others) or inversions)
        node = (
            node.args[0]
            if is_plain
            else Applied.of(node.args[0], derivative._replace(orders=others))
        )
    elif isinstance(node, Reduction):
        is_series = is_series and calculus.keeps_parity(node, index)
    return At(node, index, place, order, int(is_series))


def wavenumber_along(calculus: Calculus, coordinate: Expr) -> Expr:
    return wavenumber(*_indices(calculus, [coordinate]))


def multiplier(calculus: Calculus, symbol: Expr, expression: Expr) -> Expr:
    """Any m(k) is m₁ + i m₂, for two that keep a real field real: m(−k) is their conjugate."""
    _check_fixed(calculus, symbol, calculus.coordinates, "a multiplier holds only wavenumber(…)")
    numbers = {wavenumber(i): a for i, a in enumerate(calculus.axes) if symbol.has(wavenumber(i))}
    if not numbers:
        return symbol * expression
    for number, axis in numbers.items():
        if axis.takes_conditions or axis.absorbs:
            raise ValueError(f"{axis.name} has no wavenumber, as its boundary is {axis.boundary}")
        if axis.has_parity and any(_halves(part, [number])[1] for part in split_complex(symbol)):
            raise ValueError(f"between walls, a multiplier must be even in wavenumber({axis.name})")
    (even, odd), (imaginary_even, imaginary_odd) = (
        _halves(part, list(numbers)) for part in split_complex(symbol)
    )

    def of(term: Expr) -> Expr:
        real, imaginary = (
            Multiplier(term, *parts) if any(parts) else S.Zero
            for parts in ((even, imaginary_odd), (imaginary_even, -odd))
        )
        return real + I * imaginary

    return _by_term(calculus, of, expression)


def convolve(calculus: Calculus, kernel: Expr, expression: Expr) -> Expr:
    """∫ kernel(x − y) f(y) dy over one period, along the axes that the kernel holds."""
    numbers = [wavenumber(index) for index in range(len(calculus.axes))]
    _check_fixed(calculus, kernel, numbers, "a kernel holds only the axes")
    indices = [i for i, coordinate in enumerate(calculus.coordinates) if kernel.has(coordinate)]
    if not indices or any(calculus.axes[i].boundary != "periodic" for i in indices):
        raise ValueError("convolve takes a kernel of periodic axes, as in convolve(exp(-x^2), u)")
    moved = kernel.xreplace({calculus.coordinates[i]: displacement(i) for i in indices})
    parts = [(unit, part) for unit, part in zip((1, I), split_complex(moved), strict=True) if part]
    return _by_term(calculus, lambda f: sum(u * Convolution(f, k) for u, k in parts), expression)


def _by_term(calculus: Calculus, apply: Callable[[Expr], Expr], expression: Expr) -> Expr:
    real, imaginary = split_complex(expression)
    if imaginary != 0:
        return _by_term(calculus, apply, real) + I * _by_term(calculus, apply, imaginary)
    if real.is_Add:
        return sympy.Add(*(_by_term(calculus, apply, term) for term in real.args))
    factor, rest = calculus.pull_constant(real)
    return factor * apply(rest) if real != 0 else real


def _indices(calculus: Calculus, coordinates: Sequence[Expr]) -> list[int]:
    known = calculus.coordinates
    if not {*coordinates} <= {*known} or len({*coordinates}) < len(coordinates):
        raise ValueError(f"it takes axes, each once, of {', '.join(map(str, known))}")
    return [known.index(coordinate) for coordinate in coordinates or known]


def _check_fixed(calculus: Calculus, given: Expr, others: Sequence[Symbol], rule: str) -> None:
    if given.has(*calculus.fields, *calculus.coefficients, *others, TIME, Operator, Shape):
        raise ValueError(f"{rule} and constants")


def _halves(expression: Expr, numbers: Sequence[Symbol]) -> tuple[Expr, Expr]:
    """Its even and odd parts in these. Whether one is zero is tried at random."""
    mirrored = expression.xreplace({number: -number for number in numbers})
    rng, symbols = np.random.default_rng(0), sorted(expression.free_symbols, key=str)
    values = {
        s: 10 ** rng.uniform(-9, 9, 256) if s in numbers else rng.random(256) for s in symbols
    }
    here, there = (np.nan_to_num(evaluate(e, values)) for e in (expression, mirrored))
    if np.allclose(here, there, rtol=1e-9, atol=0):
        return expression, S.Zero
    if np.allclose(here, -there, rtol=1e-9, atol=0):
        return S.Zero, expression
    return (expression + mirrored) / 2, (expression - mirrored) / 2
