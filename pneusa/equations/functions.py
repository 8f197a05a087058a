"""The whitelist of functions that an expression may call."""

import math
from collections.abc import Callable

import sympy
import torch
from sympy import Expr

from pneusa.equations.operators import PowerOrZero, Variation, split_complex


class sigmoid(sympy.Function):
    """Kept whole, as 1 / (1 + exp(-z)) overflows in its derivative."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> Expr:
        return self * (1 - self)

    def _eval_evalf(self, prec: int) -> Expr | None:
        return ((1 + sympy.tanh(self.args[0] / 2)) / 2)._eval_evalf(prec)


def _exponential(value: Expr) -> Expr:
    """SymPy would split exp(200 x - 100.0) into factors that overflow, but not with a fraction."""
    offset, rest = value.as_coeff_Add()
    if rest.has(sympy.log):
        # exp(n log(2 u)) becomes 2^n u^n, which with a whole n is computed to the last digit.
        terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(rest))
        rest = sympy.Add(*(sympy.Float(weight) * factor for weight, factor in terms))
    return sympy.exp(sympy.Rational(repr(float(offset))) + rest if rest != 0 else value)


def _power_or_zero(base: torch.Tensor, exponent: torch.Tensor) -> torch.Tensor:
    return torch.where(base == 0, torch.inf, base) ** exponent


def gegenbauer(degree: int, index: float, x: torch.Tensor) -> list[torch.Tensor]:
    """The polynomials Cₙ^index(x) up to a degree. Those of index ½ are Legendre's."""
    found = [torch.ones_like(x), 2 * index * x]
    for n in range(2, degree + 1):
        found.append((2 * (n + index - 1) * x * found[-1] - (n + 2 * index - 2) * found[-2]) / n)
    return found[: degree + 1]


def _magnitude(value: Expr) -> Expr:
    real, imaginary = split_complex(value)
    if imaginary != 0:
        return sympy.sqrt(real**2 + imaginary**2)
    return sympy.Abs(real, evaluate=real.is_number)


def _conjugate(value: Expr) -> Expr:
    real, imaginary = split_complex(value)
    return real - sympy.I * imaginary


# SymPy's function, and the one that evaluates it.
TORCH: dict[type, Callable[..., torch.Tensor]] = {
    **{
        getattr(sympy, name): getattr(torch, name)
        for name in (
            *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "exp", "log", "erf", "erfc"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "sign"),
        )
    },
    sympy.sech: lambda x: 1 / torch.cosh(x),
    sympy.cot: lambda x: 1 / torch.tan(x),
    sympy.Abs: torch.abs,
    sympy.Max: torch.maximum,
    sympy.Min: torch.minimum,
    sympy.Heaviside: lambda x, _: (1 + torch.sign(x)) / 2,
    sigmoid: torch.sigmoid,
    PowerOrZero: _power_or_zero,
    Variation: lambda x: x - x.detach(),
}

# The name that is typed, its function and its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Expr], int]] = {
    **{f.__name__.lower(): (f, 1) for f in TORCH if f not in (PowerOrZero, Variation)},
    "exp": (_exponential, 1),
    **{f"arc{name}": (getattr(sympy, f"a{name}"), 1) for name in ("sin", "cos", "tan")},
    "atan2": (sympy.atan2, 2),
    "max": (sympy.Max, 2),
    "min": (sympy.Min, 2),
    "ln": (sympy.log, 1),
    "log10": (lambda value: sympy.log(value) / math.log(10), 1),
    "log2": (lambda value: sympy.log(value) / math.log(2), 1),
    "coth": (lambda value: 1 / sympy.tanh(value), 1),
    "relu": (lambda value: sympy.Max(value, 0), 1),
    "sqrt": (sympy.sqrt, 1),
    "abs": (_magnitude, 1),
    "conj": (_conjugate, 1),
    "real": (lambda value: split_complex(value)[0], 1),
    "imag": (lambda value: split_complex(value)[1], 1),
}
