"""Spatial derivatives of expressions, minding which series each one has between walls."""

import cmath
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy
from sympy import Expr, S, Symbol

from pneusa.equations.axes import Axis
from pneusa.equations.laws import with_any_laws
from pneusa.equations.operators import (
    STEPS,
    TIME,
    Applied,
    Delta,
    Jump,
    Multiplier,
    Noise,
    Nonlocal,
    OnWall,
    Operator,
    Reduction,
    Shape,
    Solved,
    WhiteNoise,
    base_of,
    derivative_of,
    derive,
    jets,
    split_complex,
)


@dataclass(frozen=True)
class Calculus:
    """Differentiates expressions of these fields and coefficients on these axes."""

    axes: Sequence[Axis]
    fields: Sequence[Symbol] = ()
    coefficients: Sequence[Symbol] = ()

    @cached_property
    def coordinates(self) -> tuple[Symbol, ...]:
        return tuple(Symbol(axis.name, real=True) for axis in self.axes)

    def differentiate(self, expression: Expr, index: int) -> Expr:
        """A product of fields is differentiated as a whole, which conserves it, if it can be."""
        real, imaginary = split_complex(expression)
        if imaginary != 0:
            return self.differentiate(real, index) + sympy.I * self.differentiate(imaginary, index)
        if real.is_number or (isinstance(real, Reduction) and real.reduces(index)):
            return S.Zero
        if isinstance(real, Nonlocal) and not self._ends_series(real, index):
            return real.on(self.differentiate(real.args[0], index))
        if real.is_Add:
            return sympy.Add(*(self.differentiate(term, index) for term in real.args))
        factor, rest = self.pull_constant(real)
        if factor != 1:
            return factor * self.differentiate(rest, index)
        is_product = rest.has(*self.fields) and rest not in self.fields
        if (is_product or self.jumps(rest, index)) and not isinstance(rest, Applied):
            flip = self._flip(rest, index)
            if flip is not None:
                flips = tuple(flip * (other == index) for other in range(len(self.axes)))
                start = derivative_of(rest, len(self.axes))._replace(flips=flips)
                return self._raise_order(Applied.of(rest, start), index)
        if self.jumps(rest, index):
            raise ValueError(
                "it differentiates a jump (heaviside, sign, or the slope of abs, max or min) that "
                "no series here can follow. Use boundary: walls, or smooth it with tanh"
            )
        return self._chain_rule(rest, index)

    def jumps(self, expression: Expr, index: int) -> bool:
        """Whether it has a step whose place along an axis the chain rule can't tell."""
        varying = self.coordinates[index], *self.fields, *self.coefficients
        return any(
            step.has(*varying) and not self.zero_of(step.args[0], index)
            for step in steps_in(expression)
        )

    def inverse_laplace(self, expression: Expr) -> Expr:
        real, imaginary = split_complex(expression)
        if imaginary != 0:
            return self.inverse_laplace(real) + sympy.I * self.inverse_laplace(imaginary)
        if real.is_Add:
            return sympy.Add(*map(self.inverse_laplace, real.args))
        if real == 0:
            return real
        factor, rest = self.pull_constant(real)
        if rest.is_Add:
            return factor * self.inverse_laplace(rest)
        # Between real walls, no derivative commutes with the inverse.
        commutes = rest in self.fields or not any(axis.takes_conditions for axis in self.axes)
        if base_of(rest) in self.fields and self.is_diagonal(rest) and commutes:
            argument, derivative = base_of(rest), derivative_of(rest, len(self.axes))
        else:
            argument, derivative = rest, derivative_of(S.One, len(self.axes))
        return factor * Applied.of(
            argument, derivative._replace(inversions=derivative.inversions + 1)
        )

    def delta(self, argument: Expr) -> Expr:
        """δ(a x + b) is δ(x + b/a) / |a|, along the first axis that the argument is linear in."""
        for index, coordinate in enumerate(self.coordinates):
            if found := self.zero_of(argument, index):
                return Delta(found[0], coordinate, 0) / abs(found[1])
        raise ValueError(
            "dirac takes an axis minus a position, as in dirac(x - 1). For a kick in time, use a "
            "narrow Gaussian"
        )

    def noise(self, length: Expr, mention: int) -> Expr:
        if not (self.axes and length.is_number and length.is_positive):
            raise ValueError("noise takes a fixed, positive correlation length, and makes a field")
        orders = sympy.Tuple(*[0] * len(self.axes))
        return Noise(length, mention, orders, sympy.Tuple(*self.coordinates))

    def white_noise(self, *length: Expr, mention: int) -> Expr:
        if length[1:] or not all(given.is_number and given.is_nonnegative for given in length):
            raise ValueError("white_noise takes a fixed correlation length, 0, or nothing")
        along = self.coordinates if length else ()
        orders = sympy.Tuple(*[0] * len(along))
        return WhiteNoise(sum(length), mention, orders, sympy.Tuple(*along), TIME)

    def pointwise(self, expression: Expr) -> Expr:
        """The same expression with derivatives of products expanded by the chain rule."""

        return expression.replace(
            lambda node: (
                isinstance(node, Applied)
                and not node.args[0].is_Symbol
                and not node.derivative.inversions
            ),
            lambda node: self.by_chain_rule(node.args[0], node.derivative.orders),
        )

    def by_chain_rule(self, expression: Expr, orders: Sequence[int]) -> Expr:
        for index, order in enumerate(orders):
            for _ in range(order):
                expression = self._chain_rule(expression, index)
        return expression

    def spelling_out(self, expression: Expr, formulas: Mapping[Expr, Expr]) -> Expr:
        """The expression with formulas in place of coefficients and their derivatives."""
        spelled = {}
        for jet in jets([expression], formulas):
            orders, inversions, _ = derivative_of(jet, len(self.axes))
            if not inversions:
                spelled[jet] = self.by_chain_rule(formulas[base_of(jet)], orders)
        return expression.xreplace(spelled)

    def on_interfaces(self, expression: Expr) -> Expr:
        """Without the δ of any step within a series or an element, where it would only ring."""

        def is_astray(jump: Expr) -> bool:
            axis, place = self.axes[self.coordinates.index(jump.args[1])], jump.args[0]
            return not place.is_number or axis.interface_at(float(place)) is None

        return expression.xreplace(dict.fromkeys(filter(is_astray, expression.atoms(Jump)), S.Zero))

    def pull_constant(self, expression: Expr) -> tuple[Expr, Expr]:
        """The factor that is the same everywhere and always, and the rest."""
        varying = (*self.fields, *self.coefficients, *self.coordinates, TIME)
        return expression.as_independent(*varying, as_Add=False)

    def is_diagonal(self, jet: Expr) -> bool:
        """Whether a jet keeps a field's series: it has no odd derivative of sines or cosines."""
        orders = derivative_of(jet, len(self.axes)).orders
        pairs = zip(self.axes, orders, strict=True)
        return not any(axis.has_parity and order % 2 for axis, order in pairs)

    def poles(self, expression: Expr, index: int, side: int) -> set[Expr]:
        """The powers, such as 1/r, that are infinite all along a wall."""
        axis, coordinate = self.axes[index], self.coordinates[index]
        return {
            node
            for node in expression.atoms(sympy.Pow)
            if axis.takes_conditions
            and node.exp.is_negative
            and node.base.free_symbols == {coordinate}
            and not node.has(Shape)
            and abs(node.base.subs(coordinate, axis.ends[side]))
            <= 1e-12 * abs(node.base.subs(coordinate, axis.start + 0.37 * axis.length))
        }

    def keeps_parity(
        self, expression: Expr, index: int, *, flip: int = 0, tolerance: float = 1e-9
    ) -> bool:
        """Whether the expression mirrors at both walls as a field does (or, flipped, does not).

        Tried at random values of the fields; coefficient fields count as mirror-symmetric.
        """
        axis = self.axes[index]
        if not axis.has_parity:
            return True
        draw = random.Random(0).uniform
        atoms = sorted(
            expression.atoms(Symbol, Applied, Nonlocal, Shape), key=sympy.default_sort_key
        )
        inside = {atom: draw(0.2, 0.8) for atom in atoms}
        for coordinate, other in zip(self.coordinates, self.axes, strict=True):
            inside[coordinate] = other.start + other.length * draw(0.3, 0.7)
        outside = {atom: self._mirror_sign(atom, index) * value for atom, value in inside.items()}
        sign = -1 if axis.is_odd(flip) else 1
        for wall in (axis.start, axis.stop):
            inside[self.coordinates[index]] = wall + 0.0137 * axis.length
            outside[self.coordinates[index]] = wall - 0.0137 * axis.length
            here, there = _value(expression, inside), _value(expression, outside)
            if not cmath.isclose(here, sign * there, rel_tol=tolerance, abs_tol=tolerance):
                return False
        return True

    def zero_of(self, argument: Expr, index: int) -> tuple[Expr, Expr] | None:
        """Where a formula that is linear along an axis passes zero, and its slope."""
        coordinate = self.coordinates[index]
        if argument.has(*self.fields, *self.coefficients, sympy.I, *STEPS):
            return None
        slope = self._chain_rule(argument, index)
        if slope == 0 or slope.has(*self.coordinates):
            return None
        return -argument.subs(coordinate, 0) / slope, slope

    def _spikes(self, expression: Expr, index: int) -> Expr:
        """Σ [f] δ(x − x₀), for the jump [f] at each of its steps."""
        axis, sides = self.axes[index], dict[Expr, dict[Expr, Expr]]()
        for step in steps_in(expression):
            if found := self.zero_of(step.args[0], index):
                if (place := found[0]).is_number:
                    own = axis.interface_at(float(place))
                    place = sympy.Float(place if own is None else own, 15)
                if not place.is_number or axis.start < place < axis.stop:
                    sides.setdefault(place, {})[step] = found[1]
        total = S.Zero
        for place, slopes in sides.items():
            total += jump_in(expression, slopes) * Jump(place, self.coordinates[index], 0)
        return total

    def _mirror_sign(self, atom: Expr, index: int) -> int:
        if isinstance(atom, Reduction) and atom.reduces(index):
            return 1
        if isinstance(atom, Nonlocal) and not self._ends_series(atom, index):
            return self.parity(atom.args[0], index)
        if isinstance(atom, Shape):
            along = atom.order_along(self.coordinates[index])
            return -1 if along is not None and self.axes[index].is_odd(along) else 1
        derivative = derivative_of(atom, len(self.axes))
        order = derivative.orders[index]
        if not atom.has(*self.fields, Multiplier, Solved) and not derivative.inversions:
            return (-1) ** order
        return -1 if self.axes[index].is_odd(order + derivative.flips[index]) else 1

    def _ends_series(self, node: Nonlocal, index: int) -> bool:
        """Whether its result meets conditions on the walls, so that ∂ doesn't commute with it."""
        if isinstance(node, Multiplier):
            return index in node.axes and self.axes[index].has_parity
        return isinstance(node, Solved)

    def parity(self, expression: Expr, index: int) -> int:
        """1 if the expression is even at the walls, −1 if it is odd, and else 0."""
        axis = self.axes[index]
        for flip in () if expression.has(*self.coefficients) else (0, 1):
            if self.keeps_parity(expression, index, flip=flip):
                return -1 if axis.is_odd(flip) else 1
        return 0

    def _flip(self, expression: Expr, index: int) -> int | None:
        """Which series the grid can fit to an expression along an axis, if any."""
        if isinstance(expression, Nonlocal) and self._ends_series(expression, index):
            return 0
        if not self.axes[index].has_parity:
            return None if any(self.poles(expression, index, side) for side in (0, 1)) else 0
        # A coefficient may slope at a wall. A series that took it as flat there would put a
        # spike on the wall, and so impose another boundary condition.
        given = jets([expression], self.coefficients)
        if any(derivative_of(jet, len(self.axes)).orders[index] % 2 for jet in given):
            return None
        neumann = not self.axes[index].is_odd()
        if self.keeps_parity(expression, index):
            return None if neumann and given else 0
        # A cosine series needs values on the walls, which a Dirichlet grid lacks.
        return 1 if neumann and self.keeps_parity(expression, index, flip=1) else None

    def _raise_order(self, node: Expr, index: int) -> Expr:
        argument, derivative = base_of(node), derivative_of(node, len(self.axes))
        orders = tuple(order + (other == index) for other, order in enumerate(derivative.orders))
        first_along_axis = not derivative.orders[index] and not derivative.inversions
        if first_along_axis and not argument.is_Symbol:
            flip = self._flip(argument, index)
            if flip is None:
                return node.on(self._chain_rule(argument, index))
            flips = (*derivative.flips[:index], flip, *derivative.flips[index + 1 :])
            derivative = derivative._replace(flips=flips)
        return Applied.of(argument, derivative._replace(orders=orders))

    def _chain_rule(self, expression: Expr, index: int) -> Expr:
        def rule(node: Expr) -> Expr | None:
            if isinstance(node, Applied) or node in self.fields or node in self.coefficients:
                return self._raise_order(node, index)
            if isinstance(node, OnWall):
                # Only the weights of a Jacobian come by the chain rule, and those take it whole.
                return S.Zero
            if isinstance(node, Delta):
                position, coordinate, order = node.args
                inner = self._chain_rule(coordinate - position, index)
                return node.func(position, coordinate, order + 1) * inner
            if isinstance(node, Noise):
                length, mention, orders, *others = node.args
                raised = (order + int(other == index) for other, order in enumerate(orders))
                return (
                    node.func(length, mention, sympy.Tuple(*raised), *others) if orders else S.Zero
                )
            if isinstance(node, Reduction) and node.reduces(index):
                return S.Zero
            if isinstance(node, Nonlocal) and self._ends_series(node, index):
                return self._raise_order(
                    Applied.of(node, derivative_of(node, len(self.axes))), index
                )
            if isinstance(node, Nonlocal):
                return node.on(self._chain_rule(node.args[0], index))
            return S.One if node == self.coordinates[index] else None

        return derive(expression, rule) + self._spikes(expression, index)


def steps_in(expression: Expr) -> Iterator[Expr]:
    """Those outside of any operator, whose result the grid differentiates as a whole."""
    if isinstance(expression, STEPS):
        yield expression
    if not isinstance(expression, Operator):
        for argument in expression.args:
            yield from steps_in(argument)


def jump_in(expression: Expr, slopes: Mapping[Expr, Expr]) -> Expr:
    """[f] across some steps at one place, whose arguments have these slopes along the axis."""
    kept = {node: node for node in expression.atoms(Operator)}
    before, after = (
        expression.xreplace(kept | {step: step.func(side * w) for step, w in slopes.items()})
        for side in (-1, 1)
    )
    return after - before


def _value(expression: Expr, values: Mapping[Expr, float]) -> complex:
    try:
        numbers = {atom: sympy.Float(value) for atom, value in values.items()}
        return complex(with_any_laws(expression.xreplace(numbers)))
    except (TypeError, ValueError, OverflowError):
        return complex("nan")
