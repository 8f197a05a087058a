"""Spatial operators and shapes as SymPy nodes, and the rules of calculus on trees of them."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple

import sympy
from sympy import Expr, S, Symbol

TIME = Symbol("the time", real=True)
STEPS = (sympy.Heaviside, sympy.sign)


class Derivative(NamedTuple):
    """∂^orders Δ^-inversions, of values whose parity differs from a field's where `flips` is 1."""

    orders: tuple[int, ...]
    inversions: int
    flips: tuple[int, ...]


class Operator(sympy.Function):
    """A linear operator on its first argument; the other arguments say which."""

    is_real = True

    def _eval_evalf(self, prec: int) -> None:
        return None

    def on(self, argument: Expr) -> Expr:
        return S.Zero if argument == 0 else self.func(argument, *self.args[1:])


class Applied(Operator):
    """A `Derivative` of an expression. Of a single symbol, it is called a jet."""

    @classmethod
    def of(cls, argument: Expr, derivative: Derivative) -> "Applied":
        orders, inversions, flips = derivative
        return cls(argument, sympy.Tuple(*orders), inversions, sympy.Tuple(*flips))

    @property
    def derivative(self) -> Derivative:
        _, orders, inversions, flips = self.args
        return Derivative(tuple(map(int, orders)), int(inversions), tuple(map(int, flips)))


class HighPass(Operator):
    """What is left of an expression without its first modes, counted per axis.

    Further arguments are the component whose walls and left side those modes have, and the number
    of the right-hand side that the expression is; see `Spaces.high_pass`.
    """

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(map(int, self.args[1]))


class Nonlocal(Operator):
    """An operator whose result at a point depends on its argument elsewhere."""


class Reduction(Nonlocal):
    """One whose result doesn't vary along some axes."""

    def reduces(self, index: int) -> bool:
        raise NotImplementedError


class Mean(Reduction):
    """An average. The second argument has each axis's parity at its walls, or `KEPT`."""

    KEPT = 2

    @property
    def parities(self) -> tuple[int | None, ...]:
        return tuple(None if parity == self.KEPT else int(parity) for parity in self.args[1])

    def reduces(self, index: int) -> bool:
        return self.parities[index] is not None

    def _sympystr(self, printer: Any) -> str:
        axes = [f"axis {at}" for at in range(len(self.parities)) if self.reduces(at)]
        return (
            f"mean({', '.join([printer.doprint(self.args[0]), *axes * (None in self.parities)])})"
        )


class At(Reduction):
    """The value at a place.

    Its further arguments are the axis's index, the place, the order of a derivative along the axis,
    and whether the values are in the fields' own series.
    """

    def reduces(self, index: int) -> bool:
        return bool(self.args[1] == index)


def wavenumber(index: int) -> Symbol:
    return Symbol(f"wavenumber {index}", real=True)


def displacement(index: int) -> Symbol:
    return Symbol(f"displacement {index}", real=True)


class Multiplier(Nonlocal):
    """Multiplies each mode by even + i odd, which are its further arguments."""

    _variable = staticmethod(wavenumber)

    @property
    def axes(self) -> list[int]:
        """The indices of those along which it acts."""
        given = sympy.Tuple(*self.args[1:])
        return [index for index in range(3) if given.has(self._variable(index))]

    @property
    def free_symbols(self) -> set[Symbol]:
        return super().free_symbols - {*map(self._variable, self.axes)}


class Convolution(Multiplier):
    """With a kernel of the displacements, which is its second argument."""

    _variable = staticmethod(displacement)


class Solved(Nonlocal):
    """A potential's part from the right side of one constraint, with zero on its walls.

    Its further arguments are the numbers of the potential and of the constraint, and the axes.
    """

    def _sympystr(self, printer: Any) -> str:
        return f"solved({', '.join(map(printer.doprint, self.args[:3]))})"


class Shape(sympy.Function):
    """A given function of space that is a series in the fields' own basis, and has no formula."""

    is_real = True

    def _eval_evalf(self, prec: int) -> None:
        return None

    def order_along(self, coordinate: Symbol) -> int | None:
        """How many derivatives have changed its parity along an axis; None if it is no series."""
        raise NotImplementedError


class Delta(Shape):
    """The band-limited δ(x − x₀). Its arguments are x₀, x and the order of its derivative."""

    def order_along(self, coordinate: Symbol) -> int | None:
        return 0 if coordinate == self.args[1] else None

    def _sympystr(self, printer: Any) -> str:
        position, coordinate, order = self.args
        return f"dirac{chr(39) * int(order)}({printer.doprint(coordinate - position)})"


class Jump(Delta):
    """The δ that is the derivative of a step."""


class OnWall(Delta):
    """The δ of a boundary term: one over the quadrature's weight on the wall, and else zero."""


class Noise(Shape):
    """A random field, of a correlation length, a mention's number, orders and coordinates."""

    def order_along(self, coordinate: Symbol) -> int | None:
        return int(self.args[2][self.args[3].index(coordinate)])

    def _sympystr(self, printer: Any) -> str:
        length, _, orders, coordinates = self.args[:4]
        axes = "".join(str(name) * int(n) for name, n in zip(coordinates, orders, strict=True))
        return f"noise({printer.doprint(length)}){'_' * bool(axes)}{axes}"


class WhiteNoise(Noise):
    """The same, white in time, which is its last argument. A uniform one has no coordinates."""

    def order_along(self, coordinate: Symbol) -> int | None:
        return super().order_along(coordinate) if self.args[3] else None

    def _sympystr(self, printer: Any) -> str:
        return "white_" + (super()._sympystr(printer) if self.args[3] else "noise()")


class PowerOrZero(sympy.Function):
    """A negative power that is zero at zero: the slope that a root is given at its kink."""

    is_real = True

    @classmethod
    def eval(cls, base: Expr, exponent: Expr) -> Expr | None:
        if not base.is_number:
            return None
        return S.Zero if base.is_zero else base**exponent


class Variation(sympy.Function):
    """Zero, with the derivatives of its argument."""

    is_real = True


class Gegenbauer(sympy.Function):
    """The polynomial of a degree and an index, at a point. Kept whole, as its terms cancel."""

    is_real = True

    @classmethod
    def eval(cls, degree: Expr, index: Expr, x: Expr) -> Expr | None:
        if degree < 0:
            return S.Zero
        return sympy.gegenbauer(degree, index, sympy.Rational(x)) if x.is_Number else None

    def fdiff(self, argindex: int = 3) -> Expr:
        degree, index, x = self.args
        return 2 * index * Gegenbauer(degree - 1, index + 1, x)


def base_of(jet: Expr) -> Expr:
    return jet.args[0] if isinstance(jet, Applied) else jet


def derivative_of(jet: Expr, dimensions: int) -> Derivative:
    zeros = (0,) * dimensions
    return jet.derivative if isinstance(jet, Applied) else Derivative(zeros, 0, zeros)


def jets(expressions: Iterable[Expr], symbols: Collection[Symbol]) -> list[Expr]:
    """The `symbols` and their derivatives that occur, in a fixed order."""

    def walk(node: Expr) -> Iterator[Expr]:
        if base_of(node) in symbols:
            yield node
        else:
            for argument in node.args:
                yield from walk(argument)

    return sorted({jet for root in expressions for jet in walk(root)}, key=sympy.default_sort_key)


def derive(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """The chain rule, keeping the tree's shape. `rule` gives the derivative of leaves."""
    if (known := rule(expression)) is not None:
        return known
    if not expression.args or isinstance(expression, Shape):
        return S.Zero
    if isinstance(expression, Operator):
        return expression.on(derive(expression.args[0], rule))
    inner = [derive(argument, rule) for argument in expression.args]
    if expression.is_Add:
        return sympy.Add(*inner)
    if isinstance(expression, sympy.sign | sympy.Heaviside):
        return S.Zero
    holders = [a if a.is_number else sympy.Dummy(real=True) for a in expression.args]
    outer = expression.func(*holders)
    back = {h: a for h, a in zip(holders, expression.args, strict=True) if not a.is_number}
    return sympy.Add(
        *(
            sympy.powsimp(outer.diff(holder)).xreplace(back) * change
            for holder, change in zip(holders, inner, strict=True)
            if change != 0
        )
    )


def rate_of(expression: Expr) -> Expr:
    """∂t of an expression of time and space."""
    return derive(expression, {TIME: S.One}.get)


def has_inverse(*expressions: Expr) -> bool:
    """Whether any of them holds an inverse Laplacian."""
    return any(node.derivative.inversions for part in expressions for node in part.atoms(Applied))


def slope(expression: Expr, jet: Expr) -> Expr:
    """The derivative by one jet, with all others and every operator's result held fixed."""

    def rule(node: Expr) -> Expr | None:
        return S(int(node == jet)) if node.is_Symbol or isinstance(node, Operator) else None

    return derive(expression, rule)


def substitute(expression: Expr, replacements: dict[Expr, Expr]) -> Expr:
    """`xreplace`, where an operator on zero is zero."""
    replaced = expression.xreplace(replacements)
    return replaced.replace(
        lambda node: isinstance(node, Operator) and node.args[0] == 0, lambda _: S.Zero
    )


def expand_in(expression: Expr, symbols: Collection[Symbol]) -> Expr:
    """Multiplies out the `symbols` alone: an expanded exp(-100 (x - 5)²) would overflow."""
    holders: dict[Expr, Expr] = {}

    def hold(node: Expr) -> Expr:
        if not node.args or base_of(node) in symbols:
            return node
        if not node.has(*symbols):
            return holders.setdefault(node, Symbol(f"held {len(holders)}", real=True))
        if isinstance(node, Operator):
            return node.on(hold(node.args[0]))
        return node.func(*map(hold, node.args))

    expanded = sympy.expand(hold(expression))
    return expanded.xreplace({holder: node for node, holder in holders.items()})


def degree(expression: Expr, fields: Collection[Symbol]) -> float:
    """The polynomial degree in the fields and their derivatives; infinite if there is none."""
    if not expression.has(*fields):
        return 0
    if expression in fields:
        return 1
    if isinstance(expression, Operator):
        return degree(expression.args[0], fields)
    parts = [degree(argument, fields) for argument in expression.args]
    if expression.is_Add:
        return max(parts)
    if expression.is_Mul:
        return sum(parts)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return parts[0] * int(expression.exp)
    return float("inf")


def split_complex(expression: Expr) -> tuple[Expr, Expr]:
    """Real and imaginary parts, taking whatever has no `1j` in it as real."""
    if not expression.has(S.ImaginaryUnit):
        return expression, S.Zero
    if expression.is_number:
        return expression.as_real_imag()
    parts = [split_complex(argument) for argument in expression.args]
    if expression.is_Add:
        return sympy.Add(*(re for re, _ in parts)), sympy.Add(*(im for _, im in parts))
    if expression.is_Mul:
        real, imaginary = S.One, S.Zero
        for re, im in parts:
            real, imaginary = real * re - imaginary * im, real * im + imaginary * re
        return real, imaginary
    if isinstance(expression, sympy.log):
        return _logarithm(*parts[0])
    if expression.is_Pow and not expression.exp.is_Integer:
        (size, angle), (a, b) = _logarithm(*parts[0]), parts[1]
        modulus, phase = sympy.exp(a * size - b * angle), a * angle + b * size
        return modulus * sympy.cos(phase), modulus * sympy.sin(phase)
    back: dict[Expr, Expr] = {}

    def held(part: Expr) -> Expr:
        holder = part if part.is_number else sympy.Dummy(real=True)
        back[holder] = part
        return holder

    outer = expression.func(*(held(re) + S.ImaginaryUnit * held(im) for re, im in parts))
    re, im = sympy.expand_complex(outer).as_real_imag()
    return re.xreplace(back), im.xreplace(back)


def _logarithm(real: Expr, imaginary: Expr) -> tuple[Expr, Expr]:
    angle = sympy.atan2(imaginary, real, evaluate=real.is_number and imaginary.is_number)
    return sympy.log(real**2 + imaginary**2) / 2, angle
