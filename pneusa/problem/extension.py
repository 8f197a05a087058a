"""A problem with further terms in its equations."""

from collections.abc import Mapping
from dataclasses import replace

from pneusa.equations.build import first_order
from pneusa.equations.left_sides import by_field
from pneusa.problem.posing import pose
from pneusa.problem.problem import Problem


def extended(
    problem: Problem, terms: Mapping[str, str], unknowns: Mapping[str, float] | None = None
) -> Problem:
    """`terms` are added by field, and may hold new `unknowns`, which are given with their starts.

    It is posed anew, as the terms change the linear part and what the walls must hold.
    """
    given, terms = problem.settings, {name: text for name, text in terms.items() if text != "0"}
    if not terms:
        return problem
    constants, unknowns = given["constants"] or {}, unknowns or {}
    named, definitions = [*constants, *(given["coefficients"] or ())], given["definitions"] or {}
    keyed, left_sides = by_field(given["equations"], named, list(given["axes"]), definitions)
    field_of = first_order(keyed, [*(given["initial"] or ()), *left_sides])[1]
    equations, linear = {}, given["linear"] or {}
    for (key, text), field in zip(given["equations"].items(), field_of.values(), strict=True):
        equations[key] = f"({text}) + {terms[field]}" if field in terms else text
    changes = {
        "equations": equations,
        "constants": {**constants, **unknowns},
        "learn": [*given["learn"], *unknowns],
        "linear": {
            key: text for key, text in linear.items() if field_of.get(key, key) not in terms
        },
        "complex_names": [n for n, own in problem.equation.components.items() if len(own) == 2],
    }
    posed = pose(**{**given, **changes})
    extension = replace(problem, equation=posed.equation, axes=posed.axes, settings=posed.settings)
    return extension.with_constants(unknowns)
