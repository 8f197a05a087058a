"""From the text of a config to an `Equation`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import sympy
from sympy import Expr, Symbol

from pneusa.equations.boundaries import check_walls, lift
from pneusa.equations.calculus import Calculus
from pneusa.equations.equation import Equation, derive_linear, split_linear
from pneusa.equations.operators import TIME, split_complex
from pneusa.equations.parser import Text, parse
from pneusa.errors import InputError, suggest
from pneusa.numerics.axis import Axis

# Field, then axis, to the values on its two walls.
WallValues = Mapping[str, Mapping[str, tuple[Expr, Expr]]]


def check_name(name: object, setting: str) -> None:
    if not isinstance(name, str) or not name.isidentifier():
        hint = " YAML reads on, off, yes and no as true or false: quote them."
        raise InputError(
            f"{setting}: {name!r} is no name. Use letters and digits."
            + (hint if isinstance(name, bool) else "")
        )


def parse_constants(constants: Mapping[str, Text]) -> dict[str, Expr]:
    """A constant may be an expression of those before it."""
    values: dict[str, Expr] = {}
    for name, text in constants.items():
        check_name(name, "data.constants")
        values[name] = parse(text, values, Calculus(()), setting=f"data.constants.{name}")
    return values


@dataclass(frozen=True)
class EquationText:
    equations: Mapping[str, Text]
    axes: Sequence[Axis]
    constants: Mapping[str, Expr] = field(default_factory=dict)
    coefficients: Collection[str] = ()
    replaced: Collection[str] = ()
    linear: Mapping[str, Text] = field(default_factory=dict)
    wall_values: WallValues = field(default_factory=dict)
    learn: Collection[str] = ()
    # Fields and coefficients whose given values are complex.
    complex_names: Collection[str] = ()

    def build(self) -> Equation:
        self._check_names()
        complex_names = set(self.complex_names)
        while True:
            calculus, names, lifts = self._scope(complex_names)
            rates = {
                name: split_complex(parse(text, names, calculus, setting=f"data.equations.{name}"))
                for name, text in self.equations.items()
            }
            turned = {n for n in rates if rates[n][1] != 0 or lifts[n][1] != 0} - complex_names
            if not turned:
                break
            complex_names |= turned

        components = {}
        flat_rates: list[Expr] = []
        flat_lifts: list[Expr] = []
        linear: list[Expr] = []
        for name in self.equations:
            count = 2 if name in complex_names else 1
            components[name] = tuple(range(len(flat_rates), len(flat_rates) + count))
            flat_rates += rates[name][:count]
            flat_lifts += lifts[name][:count]
            linear += self._linear(name, rates[name], calculus, complex_names)[:count]
        parts = [split_linear(rate, calculus) for rate in flat_rates]
        equation = Equation(
            calculus=calculus,
            components=components,
            rates=tuple(flat_rates),
            linear=tuple(linear),
            explicit=tuple(
                other + (own - fixed) for (own, other), fixed in zip(parts, linear, strict=True)
            ),
            lifts=tuple(flat_lifts),
            unknowns={name: float(self.constants[name]) for name in self.learn},
            replaced=tuple(s for name in self.replaced for s in _symbols(name, complex_names)),
        )
        check_walls(equation)
        return equation

    def _scope(
        self, complex_names: set[str], *, lifted: bool = True
    ) -> tuple[Calculus, dict[str, Expr], dict[str, tuple[Expr, Expr]]]:
        calculus = Calculus(
            tuple(self.axes),
            tuple(s for name in self.equations for s in _symbols(name, complex_names)),
            tuple(s for name in self.coefficients for s in _symbols(name, complex_names)),
        )
        names = {"t": TIME, **{str(c): c for c in calculus.coordinates}, **self.constants}
        names |= {name: Symbol(name, real=True) for name in self.learn}
        for name in (*self.equations, *self.coefficients):
            real, *imaginary = _symbols(name, complex_names)
            names[name] = real + sympy.I * sum(imaginary)
        lifts = {n: lift(calculus, n, self.wall_values.get(n, {})) for n in self.equations}
        if lifted:
            names |= {name: names[name] + lifts[name] for name in lifts}
        return calculus, names, {name: split_complex(value) for name, value in lifts.items()}

    def _linear(
        self, name: str, rate: tuple[Expr, Expr], calculus: Calculus, complex_names: set[str]
    ) -> list[Expr]:
        if name not in self.linear:
            return [derive_linear(part, calculus) for part in rate]
        setting = f"data.linear.{name}"
        names = self._scope(complex_names, lifted=False)[1]
        given = split_complex(parse(self.linear[name], names, calculus, setting=setting))
        parts = [split_linear(part, calculus) for part in given]
        if any(other != 0 for _, other in parts):
            raise InputError(
                f"{setting} must be a sum of constants times fields or their derivatives "
                f"(of even order between walls), not '{self.linear[name]}'."
            )
        return [linear for linear, _ in parts]

    def _check_names(self) -> None:
        if not self.equations:
            raise InputError("data.equations is empty. Give one, such as {u: 0.1*u_xx}.")
        for name in ("t", "sample"):
            if name in self.equations:
                raise InputError(f"data.equations: '{name}' names a dimension. Rename the field.")
        groups = {
            "axes": [axis.name for axis in self.axes],
            "equations": self.equations,
            "constants": self.constants,
            "coefficients": self.coefficients,
        }
        seen: dict[str, str] = {}
        for group, names in groups.items():
            for name in names:
                check_name(name, f"data.{group}")
                if seen.setdefault(name, group) != group:
                    raise InputError(f"'{name}' is in both data.{seen[name]} and data.{group}.")
        for setting, given, group in (
            ("linear", self.linear, "equations"),
            ("learn", self.learn, "constants"),
            ("background_coefficients", self.replaced, "coefficients"),
            ("axes.values", self.wall_values, "equations"),
        ):
            for name in given:
                if name not in groups[group]:
                    hint = suggest(name, groups[group]) if groups[group] else "Add it there."
                    raise InputError(f"data.{setting}: '{name}' is not in data.{group}. {hint}")
        for name in self.learn:
            if not self.constants[name].is_real:
                raise InputError(f"data.learn: '{name}' is complex. Learn its parts separately.")


def _symbols(name: str, complex_names: Collection[str]) -> list[Symbol]:
    labels = [f"{name}.real", f"{name}.imag"] if name in complex_names else [name]
    return [Symbol(label, real=True) for label in labels]
