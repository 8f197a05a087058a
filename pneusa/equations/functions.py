"""The whitelist of functions that an expression may call."""

from collections.abc import Callable

import sympy
import torch
from sympy import Expr

from pneusa.equations.operators import split_complex


class sigmoid(sympy.Function):
    """Kept whole, as 1 / (1 + exp(-z)) overflows in its derivative."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> Expr:
        return self * (1 - self)

    def _eval_evalf(self, prec: int) -> Expr | None:
        return ((1 + sympy.tanh(self.args[0] / 2)) / 2)._eval_evalf(prec)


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
}

# The name that is typed, its function and its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Expr], int]] = {
    **{function.__name__.lower(): (function, 1) for function in TORCH},
    **{f"arc{name}": (getattr(sympy, f"a{name}"), 1) for name in ("sin", "cos", "tan")},
    "atan2": (sympy.atan2, 2),
    "max": (sympy.Max, 2),
    "min": (sympy.Min, 2),
    "ln": (sympy.log, 1),
    "sqrt": (sympy.sqrt, 1),
    "abs": (_magnitude, 1),
    "conj": (_conjugate, 1),
    "real": (lambda value: split_complex(value)[0], 1),
    "imag": (lambda value: split_complex(value)[1], 1),
}
