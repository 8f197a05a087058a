"""From the text of a config to an `Equation`."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import sympy
from sympy import Expr, Symbol

from pneusa.equations.axes import Axis
from pneusa.equations.boundary_terms import boundary_term, rate_symbol
from pneusa.equations.calculus import Calculus
from pneusa.equations.constraints import (
    Elimination,
    explicit_constraints,
    read_miss,
    solved_for,
)
from pneusa.equations.equation import Equation, derive_linear, split_linear
from pneusa.equations.laws import Function
from pneusa.equations.left_sides import read_mass
from pneusa.equations.noise_terms import split_noise
from pneusa.equations.open_edges import with_layers
from pneusa.equations.operators import TIME, WhiteNoise, has_inverse, rate_of, split_complex
from pneusa.equations.parity import check_even_order
from pneusa.equations.parser import Definitions, Text, parse
from pneusa.equations.poles import without_poles, without_volumes
from pneusa.equations.spellings import time_derivative
from pneusa.equations.wall_text import difference
from pneusa.equations.walls import Held, Walls, WallValues
from pneusa.errors import InputError, suggest


def check_name(name: object, setting: str) -> None:
    if not isinstance(name, str) or not name.isidentifier():
        hint = ""
        if isinstance(name, bool):
            hint = " YAML reads on, off, yes and no as true or false: quote them."
        elif ":" in str(name):
            hint = " In YAML, put a space after the colon."
        elif str(name)[:1].isdigit():
            hint = " In YAML a comma starts a new entry, so write decimals with a point."
        raise InputError(f"{setting}: {name!r} is no name. Use letters and digits.{hint}")


def symbolic(name: str, *, is_complex: bool = False) -> Expr:
    """A name that stays a symbol; a complex one is two."""
    real, *imaginary = _symbols(name, [name] * is_complex)
    return real + sympy.I * sum(imaginary)


def first_order(
    equations: Mapping[str, Text], fields: Collection[str] = ()
) -> tuple[dict[str, Text], dict[str, str]]:
    """Equations by field, each for its first time derivative, and the field of each given key.

    The key u_tt gives the fields u and u_t. A key among `fields`, or whose stem is a key too, is
    itself a field's name.
    """
    rates: dict[str, Text] = {}
    of_key = {}
    for key, text in equations.items():
        name, order = (isinstance(key, str) and time_derivative(key)) or (key, 1)
        if key in fields or (name in equations and str(key).isidentifier()):
            name, order = key, 1
        chain = [name, *(f"{name}_{'t' * n}" for n in range(1, order))]
        for field_, rate in zip(chain, [*chain[1:], text], strict=True):
            if isinstance(field_, str) and not field_.isidentifier():
                raise InputError(
                    f"data.equations: the key '{key}' is no time derivative of a field. Write "
                    "u_t, du/dt, u_tt or diff(u - u_xx, t) there, and all else on the right."
                )
            if field_ in rates:
                raise InputError(f"data.equations has two equations for '{field_}'. Keep one.")
            rates[field_] = rate
        of_key[key] = chain[-1]
    return rates, of_key


@dataclass(frozen=True)
class EquationText:
    """An equation as it was typed. A constant's value may hold symbols, which then stay."""

    equations: Mapping[str, Text]
    axes: Sequence[Axis]
    constants: Mapping[str, Expr] = field(default_factory=dict)
    definitions: Definitions = field(default_factory=dict)
    coefficients: Collection[str] = ()
    replaced: Collection[str] = ()
    linear: Mapping[str, Text] = field(default_factory=dict)
    wall_values: WallValues = field(default_factory=dict)
    # The constants that are to be learned, and their starts.
    learn: Mapping[str, float] = field(default_factory=dict)
    per_state: Collection[str] = ()
    # Fields and coefficients whose given values are complex.
    complex_names: Collection[str] = ()
    boundaries: Any = None
    # The coefficients that are expressions, which a condition may use.
    formulas: Mapping[str, Expr] = field(default_factory=dict)
    # By field, the EXPR of a key diff(EXPR, t).
    left_sides: Mapping[str, str] = field(default_factory=dict)
    held: Held = field(default_factory=dict)
    constraints: Mapping[str, Any] = field(default_factory=dict)
    # The axes on which inverse_laplace is to have zero slope on a wall where all fields do.
    like_fields: Collection[str] = ()
    # In the form that a format 1 checkpoint was trained on: without fades, and with volumes.
    is_plain: bool = False
    # The definitions that are results too.
    observables: Collection[str] = ()

    def build(self) -> Equation:
        """Its axes are these, with the conditions that `inverse_laplace` takes on real walls."""
        self._check_names()
        plain, read = self._scope((), {}, ())
        misses = {name: read_miss(name, text, read) for name, text in self.constraints.items()}
        walled = self.boundaries if isinstance(self.boundaries, Mapping) else ()
        owners = explicit_constraints(misses, plain, walled)
        read = self._scope((), {}, owners)[1]
        given = self.boundaries, self.wall_values, self.held
        on_walls = self._with_rates(read, {})
        walls = Walls(*given, self.equations, plain, on_walls, self.formulas, owners)
        masses = {n: read_mass(n, text, plain, read, walls) for n, text in self.left_sides.items()}
        equation = replace(self, axes=walls.axes)._lifted(walls, masses, owners)
        check_even_order(equation)
        self._check_inverses(equation)
        equation = without_poles(walls.imposed_on(equation))
        return with_layers(equation, fades=not self.is_plain)

    def _lifted(
        self, walls: Walls, masses: Mapping[str, Any], explicit: Collection[str]
    ) -> Equation:
        complex_names, whole = set(self.complex_names), walls.lifts()
        lifts = {name: split_complex(value) for name, value in whole.items()}
        implicit = [name for name in self.constraints if name not in explicit]
        while True:
            calculus, read = self._scope(complex_names, whole, explicit)
            rates = self._rates(calculus, read, lifts, masses)
            inner, on_walls = dict(rates), self._with_rates(read, whole)
            for given in walls.weak:
                if given.row in masses:
                    raise InputError(
                        f"{given.setting}: under an implicit left side, a condition must be linear "
                        f"in {given.field} alone, with fixed factors and no jump."
                    )
                own = _symbols(given.field, complex_names)[0]
                miss = difference(given.text, on_walls, given.setting)
                rates[given.row] += boundary_term(calculus, given, own, miss, inner)
            misses = {name: read_miss(name, self.constraints[name], read) for name in implicit}
            parts = {name: split_complex(rate) for name, rate in (rates | misses).items()}
            turned = {name for name in parts if parts[name][1] != 0 or lifts[name][1] != 0}
            # The potentials are solved for together.
            turned |= {*implicit} if turned & {*implicit} else set()
            if turned <= complex_names:
                break
            complex_names |= turned

        # A slip in a definition is reported even where nothing uses it yet.
        defined = {
            name: read(name, setting="data.definitions")
            for name, own in self.definitions.items()
            if not isinstance(own, Function) and name not in self.observables
        }

        symbols = {name: _symbols(name, complex_names) for name in parts}
        state = tuple(symbol for name in self.equations for symbol in symbols[name])
        eliminate = Elimination(misses, symbols, state, calculus)
        with_pressures, noise = zip(
            *(
                split_noise(part, f"data.equations.{name}")
                for name in self.equations
                for part in parts[name][: len(symbols[name])]
            ),
            strict=True,
        )
        shown = {name: read(name, setting=f"data.constraints.{name}") for name in self.constraints}
        for name in self.observables:
            shown[name] = read(self.definitions[name], setting=f"data.observables.{name}")
        # Whatever else follows the fields can be observed.
        others = {
            name: value
            for name, value in defined.items()
            if value.has(*calculus.fields) and not value.has(WhiteNoise)
        }
        derived = {}
        for name, value in (shown | others).items():
            real, imaginary = split_complex(value)
            derived[name] = tuple(map(eliminate.shown, (real, imaginary)[: 1 + (imaginary != 0)]))
        calculus = replace(calculus, fields=state)
        flat_rates, slopes = tuple(map(eliminate, with_pressures)), list[tuple[Expr, Expr]]()
        components = {name: tuple(map(state.index, symbols[name])) for name in self.equations}
        for name, indices in components.items():
            own_rates = [flat_rates[at] for at in indices]
            slopes += self._linear(name, own_rates, calculus, complex_names)[: len(indices)]
        split = [split_linear(rate, calculus) for rate in flat_rates]
        linear, shifted = zip(*slopes, strict=True)
        return Equation(
            calculus=calculus,
            components=components,
            rates=flat_rates,
            linear=linear,
            explicit=tuple(
                other + (own - fixed) for (own, other), fixed in zip(split, linear, strict=True)
            ),
            lifts=tuple(p for name in self.equations for p in lifts[name][: len(symbols[name])]),
            unknowns=dict(self.learn),
            replaced=tuple(s for name in self.replaced for s in _symbols(name, complex_names)),
            per_state=tuple(map(symbolic, self.per_state)),
            shifted=shifted,
            masses={at: terms for name, terms in masses.items() for at in components[name]},
            noise=tuple(map(eliminate, noise)) if any(noise) else (),
            potentials=eliminate.potentials(walls.conditions),
            pressures=eliminate.pressures(with_pressures, walls.conditions),
            derived=derived,
            outputs=tuple(shown),
        )

    def _rates(
        self,
        calculus: Calculus,
        read: Callable[..., Expr],
        lifts: Mapping[str, tuple[Expr, Expr]],
        masses: Mapping[str, Any],
    ) -> dict[str, Expr]:
        """Of the fields without their lifts, and without boundary terms."""
        rates = {}
        for name, text in self.equations.items():
            parts, left = [], masses.get(name, [((), 1)])
            given = split_complex(read(text, setting=f"data.equations.{name}"))
            for part, lift in zip(given, lifts[name], strict=True):
                moving = sum(w * calculus.by_chain_rule(rate_of(lift), n) for n, w in left)
                parts.append((part if self.is_plain else without_volumes(calculus, part)) - moving)
            rates[name] = parts[0] + sympy.I * parts[1]
        return rates

    def _scope(
        self, complex_names: Collection[str], lifts: Mapping[str, Expr], explicit: Iterable[str]
    ) -> tuple[Calculus, Callable[..., Expr]]:
        """With the constrained fields as symbols, and what reads a text."""
        fields = (*self.equations, *self.constraints)
        calculus = Calculus(
            tuple(self.axes),
            tuple(s for name in fields for s in _symbols(name, complex_names)),
            tuple(s for name in self.coefficients for s in _symbols(name, complex_names)),
        )
        names = {"t": TIME, **{str(c): c for c in calculus.coordinates}, **self.constants}
        for name in (*fields, *self.coefficients):
            names[name] = symbolic(name, is_complex=name in complex_names)
        names |= {name: names[name] + lifts[name] for name in lifts}
        read = partial(parse, names=names, calculus=calculus, definitions=self.definitions)
        for name in explicit:
            miss = read_miss(name, self.constraints[name], read)
            names[name] = solved_for(miss, _symbols(name, complex_names))
        return calculus, read

    def _with_rates(self, read: Any, lifts: Mapping[str, Expr]) -> Callable[..., Expr]:
        """Reads a condition, in which a field's time derivative has a name."""
        rates = {}
        for name in self.equations:
            is_velocity = re.fullmatch(r".+_t+", name)
            whole = rate_symbol(name) + rate_of(lifts.get(name, sympy.S.Zero))
            rates[f"{name}t" if is_velocity else f"{name}_t"] = whole
        known = read.keywords["names"].keys() | self.definitions.keys()
        names = {name: rate for name, rate in rates.items() if name not in known}
        return partial(read, names=read.keywords["names"] | names)

    def _check_inverses(self, equation: Equation) -> None:
        if not has_inverse(*equation.rates):
            return
        stated = {*self.like_fields, *(name for own in self.held.values() for name in own)}
        for given, axis in zip(self.axes, equation.calculus.axes, strict=True):
            if axis != given and axis.name not in stated:
                raise InputError(
                    f"data.equations: inverse_laplace doesn't know its conditions on the walls of "
                    f"{axis.name}. Name it in data.constraints, as in {{phi: laplace(phi) = f}}, "
                    "and give them in data.boundaries.phi."
                )

    def _linear(
        self, name: str, rate: Sequence[Expr], calculus: Calculus, complex_names: set[str]
    ) -> list[tuple[Expr, Expr]]:
        if name not in self.linear:
            return [derive_linear(part, calculus) for part in rate]
        setting = f"data.linear.{name}"
        read = self._scope(complex_names, {}, ())[1]
        given = split_complex(read(self.linear[name], setting=setting))
        parts = [split_linear(part, calculus) for part in given]
        if any(other != 0 for _, other in parts):
            raise InputError(
                f"{setting} must be a sum of constants times fields or their derivatives "
                f"(of even order between walls), not '{self.linear[name]}'."
            )
        return parts

    def _check_names(self) -> None:
        if not self.equations:
            raise InputError("data.equations is empty. Give one, such as {u: 0.1*u_xx}.")
        for name in ("t", "sample"):
            if name in (*self.equations, *self.constraints):
                raise InputError(f"data.equations: '{name}' names a dimension. Rename the field.")
            if name in self.observables:
                raise InputError(f"data.observables: '{name}' names a dimension. Rename it.")
        groups: dict[str, Collection[str]] = {
            "axes": [axis.name for axis in self.axes],
            "equations": self.equations,
            "constraints": self.constraints,
            "constants": self.constants,
            "coefficients": self.coefficients,
            "functions": [n for n, own in self.definitions.items() if isinstance(own, Function)],
            "observables": self.observables,
        }
        groups["definitions"] = self.definitions.keys() - {*groups["functions"], *self.observables}
        seen: dict[str, str] = {}
        for group, names in groups.items():
            for name in names:
                check_name(name, f"data.{group}")
                if seen.setdefault(name, group) != group:
                    raise InputError(f"'{name}' is in both data.{seen[name]} and data.{group}.")
        for setting, given, group in (
            ("linear", self.linear, "equations"),
            ("background_coefficients", self.replaced, "coefficients"),
            ("axes.values", self.wall_values.keys() - {*self.constraints}, "equations"),
        ):
            for name in given:
                if name not in groups[group]:
                    hint = suggest(name, groups[group]) if groups[group] else "Add it there."
                    raise InputError(f"data.{setting}: '{name}' is not in data.{group}. {hint}")


def _symbols(name: str, complex_names: Collection[str]) -> list[Symbol]:
    labels = [f"{name}.real", f"{name}.imag"] if name in complex_names else [name]
    return [Symbol(label, real=True) for label in labels]
