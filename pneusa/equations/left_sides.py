"""Keys such as diff(u - u_xx, t): the time derivative of M u, for a constant operator M."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import sympy
from sympy import Expr, S

from pneusa.equations import spellings
from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import local_slopes, split_linear
from pneusa.equations.operators import has_inverse
from pneusa.equations.walls import Walls
from pneusa.errors import InputError

_KEY = re.compile(r"diff\((.*[^\w ].*|\w+_\w+),\s*t\s*\)")
_NAME = re.compile(r"(?<![\w.])Δ?([^\W\dΔ]\w*)\b(?!\s*\()")


def by_field(
    equations: Mapping[str, Any],
    named: Collection[str],
    axes: Collection[str],
    definitions: Mapping[str, Any],
) -> tuple[dict[str, Any], dict[str, str]]:
    """The equations with each such key replaced by its field, and the text of M u for that field.

    The field is the one name in the key that is not `named`, an axis or a definition.
    """

    def fields(text: str, seen: frozenset[str]) -> set[str]:
        found = set()
        for name in _NAME.findall(spellings.tidy(text)):
            stem, _, suffix = name.rpartition("_")
            is_jet = name not in (*named, *definitions) and spellings.split_axes(suffix, axes)
            if (name := stem if is_jet else name) in definitions and name not in seen:
                found |= fields(str(definitions[name]), seen | {name})
            elif name not in (*named, *axes, *definitions, "t", "pi", "π", ""):
                found.add(name)
        return found

    keyed, sides = {}, {}
    for key, text in equations.items():
        match = isinstance(key, str) and _KEY.fullmatch(spellings.tidy(key))
        name = key
        if match and (found := fields(match[1], frozenset())) != {match[1]}:
            if len(found) != 1:
                raise InputError(
                    f"data.equations: the key '{key}' must hold one field, but holds "
                    f"{', '.join(sorted(found)) or 'none'}. Add any constant to data.constants."
                )
            [name] = found
            sides[name] = match[1]
        if name in keyed or (name in sides and f"{name}_t" in equations):
            raise InputError(f"data.equations has two equations for '{name}'. Keep one.")
        keyed[name] = text
    return keyed, sides


def read_mass(
    name: str, text: str, calculus: Calculus, read: Callable[..., Expr], walls: Walls
) -> tuple[tuple[tuple[int, ...], Expr], ...]:
    """M, as each derivative's orders and weight."""
    setting = f"data.equations: the key diff({text}, t)"
    linear, other = split_linear(read(text, setting=setting), calculus)
    is_local = not has_inverse(linear)
    if other != 0 or linear == 0 or linear.has(sympy.I) or not is_local:
        raise InputError(
            f"{setting} must be a sum of real constants times {name} or its derivatives, of even "
            "order along a dirichlet or neumann axis. Move other terms to the right-hand side."
        )
    terms = {term.orders: weight for term, weight in local_slopes((linear,), calculus).items()}
    conditions = [wall.condition for own in walls.given[name] for wall in own]
    is_held = any(condition.weights[0] != S.Zero for condition in conditions)
    if any(a.takes_conditions for a in calculus.axes) and all(map(any, terms)) and not is_held:
        raise InputError(
            f"{setting} leaves the mean of {name} open. Give it a value on a wall, in "
            f"data.boundaries.{name}."
        )
    return tuple(terms.items())
