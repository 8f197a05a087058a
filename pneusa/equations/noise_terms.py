"""An equation with white noise, as Itô's dy = F dt + B(y) dW."""

import sympy
from sympy import Expr, S

from pneusa.equations.operators import WhiteNoise, degree, derive, substitute
from pneusa.errors import InputError


def split_noise(rate: Expr, setting: str) -> tuple[Expr, Expr]:
    """The drift F, and B times the noise."""
    if not (nodes := rate.atoms(WhiteNoise)):
        return rate, S.Zero
    symbols = {node: sympy.Dummy(real=True) for node in nodes}
    if degree(rate.xreplace(symbols), list(symbols.values())) > 1:
        raise InputError(
            f"{setting}: a power or a function of white_noise has no meaning. Make it a factor of "
            "its term, as in sqrt(u)*white_noise(0)."
        )
    drift = substitute(rate, dict.fromkeys(nodes, S.Zero))
    return drift, derive(rate, lambda node: node if node in nodes else None)
