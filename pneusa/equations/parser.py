"""Text to SymPy, by a grammar of numbers, names, calls and + - * / ^. Nothing is executed."""

import cmath
import re
import reprlib
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from numbers import Number
from types import MappingProxyType
from typing import NamedTuple, NoReturn

import numpy as np
import sympy
from sympy import Expr

from pneusa.equations import nonlocal_terms, spellings
from pneusa.equations.calculus import Calculus
from pneusa.equations.functions import FUNCTIONS, TORCH
from pneusa.equations.laws import Function, Law, Lookup
from pneusa.equations.operators import (
    TIME,
    Applied,
    Gegenbauer,
    Operator,
    Shape,
    WhiteNoise,
    degree,
    split_complex,
    wavenumber,
)
from pneusa.errors import InputError, suggest

MAX_LENGTH = 4000
_ON_THE_LEFT = "Put it on the left: the key u_tt makes u_t a field of its own."
MAX_NESTING = 40
MAX_POWER = 64
MAX_ORDER = 32
MAX_NODES = 5000

Text = str | int | float
Definitions = Mapping[str, Text | Function]

NO_DEFINITIONS: Definitions = MappingProxyType({})

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?(?:[jJ]|i\b)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|\S)"
)
_BUILT_IN = dict.fromkeys(("pi", "π", "Pi", "PI"), sympy.Float(cmath.pi))
_REAL_ONLY = ("max", "min", "atan2", "heaviside", "sigmoid", "erf", "erfc", "relu")
# Marks the factor that a gradient is, while the argument of div is read.
_GRADIENT = sympy.Symbol("the gradient", real=True)


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse(
    text: Text,
    names: Mapping[str, Expr],
    calculus: Calculus,
    *,
    setting: str,
    definitions: Definitions = NO_DEFINITIONS,
) -> Expr:
    """`names` are the user's, and `definitions` further text or functions, read where used.

    `setting` says in an error where the text came from.
    """
    result = _Parser(text, {**_BUILT_IN, **names}, calculus, setting, definitions).whole()
    numbers = {*map(wavenumber, range(len(calculus.axes)))}
    if setting != "data.definitions" and numbers & result.free_symbols:
        raise InputError(f"{setting}: wavenumber(…) belongs in the first argument of multiplier.")
    if result.has(WhiteNoise) and not re.match(r"data\.(equations\.|definitions)", setting):
        raise InputError(f"{setting}: white_noise belongs in data.equations. Here, try noise(…).")
    return result


def _source(text: Text, setting: str) -> str:
    if isinstance(text, bool) or not isinstance(text, str | Number):
        raise InputError(f"{setting} must be an expression or a number, not {reprlib.repr(text)}.")
    if isinstance(text, int) and abs(text) > 1e300:
        raise InputError(f"{setting} is not a finite number.")
    source = spellings.tidy(str(text))
    if len(source) > MAX_LENGTH:
        raise InputError(
            f"{setting} has {len(source)} characters; the limit is {MAX_LENGTH}. "
            "Move parts of it to `definitions`, to `coefficients` or to a file."
        )
    return source


class _Parser:
    """By recursive descent. `within` are the definitions that are being read, outermost first."""

    def __init__(
        self,
        text: Text,
        names: dict[str, Expr],
        calculus: Calculus,
        setting: str,
        definitions: Definitions,
        within: tuple[str, ...] = (),
        outer: dict[str, Expr] | None = None,
    ) -> None:
        self.source = source = _source(text, setting)
        self.names, self.calculus, self.setting = names, calculus, setting
        self.definitions, self.within = definitions, within
        # The names without the arguments of any function that is being read.
        self.outer = names if outer is None else outer
        self.tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(source)]
        self.tokens.append(_Token("end", "", len(source)))
        self.position, self.depth = 0, len(within)
        self.axis_names = [axis.name for axis in calculus.axes]
        # Inside div, the axis along which grad differentiates.
        self.direction: int | None = None

    def whole(self) -> Expr:
        result = self.sum()
        self.expect("")
        return result

    def sum(self) -> Expr:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign.text == "+" else -self.product())
        return sympy.Add(*terms)

    def product(self) -> Expr:
        result = self.signed()
        while token := self.accept("*", "/"):
            operation = sympy.Mul if token.text == "*" else lambda a, b: a / b
            result = self.checked(token, operation, result, self.signed())
        return result

    def signed(self) -> Expr:
        if sign := self.accept("+", "-"):
            return self.nested(self.signed) * (1 if sign.text == "+" else -1)
        result = self.nested(self.atom)
        if token := self.accept("**", "^"):
            return self.checked(token, _power, result, self.nested(self.signed))
        return result

    def nested(self, read: Callable[[], Expr]) -> Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(self.current, f"this is nested more than {MAX_NESTING} deep.")
        result = read()
        self.depth -= 1
        return result

    def atom(self) -> Expr:
        token = self.current
        self.position += 1
        if token.kind == "number":
            return self.checked(token, _number, token.text)
        if token.text == "∇" or (token.text[:1] == "Δ" and self.known(token, token.text) is None):
            return self.laplacian(token)
        if token.kind == "name":
            return self.suffixed(self.call(token)) if self.accept("(") else self.name(token)
        if token.text not in ("(", "|"):
            found = f"'{token.text}'" if token.text else "the end"
            hint = spellings.hint(token.text) if token.text else ""
            self.fail(token, f"expected a number, a name or '(', but found {found}. {hint}")
        result = self.sum()
        self.expect(")" if token.text == "(" else "|")
        if token.text == "|":
            return self.checked(token, FUNCTIONS["abs"][0], result)
        return self.suffixed(result)

    def suffixed(self, expression: Expr) -> Expr:
        """The `_x` of `(u^2/2)_x`."""
        token = self.current
        if token.text[:1] != "_" or not (axes := self.indices(token.text[1:])):
            return expression
        self.position += 1
        return self.along(token, expression, axes)

    def laplacian(self, token: _Token) -> Expr:
        """Δu, Δ(…), Δ^2 u, ∇^2 u or ∇^4 u."""
        count = 1.0
        if rest := token.text[1:]:
            result = self.name(token._replace(text=rest))
            if not result.has(*self.calculus.fields, *self.calculus.coefficients):
                self.fail(token, f"unknown name '{token.text}'. Add it to data.constants.")
        else:
            if self.accept("^", "**") and self.current.text.isdigit():
                count = float(self.current.text)
                self.position += 1
            count /= 2 if token.text == "∇" else 1
            if not count.is_integer() or not 1 <= count <= MAX_ORDER / 2:
                self.fail(token, f"this is no power of the Laplacian. {spellings.hint('∇')}")
            result = self.nested(self.atom)
        if power := self.accept("^", "**"):
            self.fail(power, "write laplace(u^2) or laplace(u)^2, whichever is meant.")
        for _ in range(int(count)):
            result = self.laplace(token, result)
        return result

    def known(self, token: _Token, name: str) -> Expr | None:
        """The value of a name. The user's own win over the built-in ones."""
        name = spellings.same_letters(name, [*self.names, *self.definitions])
        is_built_in = self.names.get(name) is _BUILT_IN["pi"]
        if name in self.definitions and (name not in self.names or is_built_in):
            if isinstance(text := self.definitions[name], Function):
                given = ", ".join(text.arguments)
                self.fail(token, f"'{name}' is a function: write {name}({given}).")
            setting = f"data.definitions.{name}"
            found = self.written_out(token, name, text, self.outer, setting)
            self.names[name] = self.outer[name] = found
        return self.names.get(name)

    def written_out(
        self, token: _Token, name: str, text: Text, names: dict[str, Expr], setting: str
    ) -> Expr:
        if name in self.within:
            self.fail(token, f"'{name}' is defined in terms of itself.")
        inner = (names, self.calculus, setting, self.definitions, (*self.within, name), self.outer)
        return self.checked(token, _Parser(text, *inner).whole)

    def own_function(self, token: _Token, name: str, function: Function) -> Expr:
        arguments, body, count = self.arguments(), function.body, len(function.arguments)
        if len(arguments) != count:
            self.fail(token, f"{token.text} takes {count} argument(s), not {len(arguments)}.")
        if not isinstance(body, Law):
            names = self.outer | dict(zip(function.arguments, arguments, strict=True))
            return self.written_out(token, name, body, names, function.setting)
        if any(argument.has(sympy.I) for argument in arguments):
            self.fail(token, f"{token.text} takes real values. Use real(…), imag(…) or abs(…).")
        if function.is_fixed and all(argument.is_number for argument in arguments):
            return sympy.Float(float(body(*(np.array(float(a)) for a in arguments))))
        return self.checked(token, body.node, name, (0,) * count, *arguments)

    def name(self, token: _Token) -> Expr:
        if (value := self.known(token, token.text)) is not None:
            return value
        calculus, (base, _, suffix) = self.calculus, token.text.rpartition("_")
        if "t" in suffix and not self.indices(suffix) and self.known(token, base) is not None:
            # The t of u_xt belongs to the name of the field u_t.
            base, suffix = f"{base}_{'t' * suffix.count('t')}", suffix.replace("t", "")
            if self.known(token, base) is None:
                problem = f"'{token.text}' is a time derivative that is no field."
                self.fail(token, f"{problem} {_ON_THE_LEFT}")
        value = self.known(token, base)
        # Read as a derivative, a forgotten constant k_x would silently be zero.
        if value is None or not value.has(
            *calculus.fields, *calculus.coefficients, *calculus.coordinates
        ):
            if token.text in self.functions(token):
                self.fail(token, f"'{token.text}' is a function: write {token.text}(…).")
            fields = [name for name, found in self.names.items() if found.has(*calculus.fields)]
            hint = spellings.hint(token.text, fields, self.axis_names)
            hint = hint or suggest(token.text, dict.fromkeys(["pi", *self.own_names]))
            self.fail(token, f"unknown name '{token.text}'. {hint}")
        if not (axes := self.indices(suffix)):
            known = ", ".join(self.axis_names)
            self.fail(token, f"'{token.text}' is no derivative along the axes ({known}).")
        return self.along(token, value, axes)

    @property
    def own_names(self) -> list[str]:
        return [name for name in (*self.names, *self.definitions) if name not in _BUILT_IN]

    @property
    def own_functions(self) -> list[str]:
        return [name for name, own in self.definitions.items() if isinstance(own, Function)]

    def indices(self, letters: str) -> list[int]:
        return list(map(self.axis_names.index, spellings.split_axes(letters, self.axis_names)))

    def functions(self, token: _Token) -> dict[str, tuple[Callable[..., Expr], int | None]]:
        """Each with the number of its arguments, unless it counts them itself."""
        # Each mention has its own number, which edits to other settings leave alone.
        earlier = sum(
            other.text == token.text for other in self.tokens if other.column < token.column
        )
        mention = zlib.crc32(f"{self.setting} {earlier}".encode())
        return {
            **FUNCTIONS,
            "pow": (_power, 2),
            "laplace": (partial(self.laplace, token), 1),
            "inverse_laplace": (self.calculus.inverse_laplace, 1),
            "mean": (partial(nonlocal_terms.mean, self.calculus), None),
            "integral": (partial(nonlocal_terms.integral, self.calculus), None),
            "at": (partial(nonlocal_terms.at, self.calculus), None),
            "wavenumber": (partial(nonlocal_terms.wavenumber_along, self.calculus), 1),
            "multiplier": (partial(nonlocal_terms.multiplier, self.calculus), 2),
            "convolve": (partial(nonlocal_terms.convolve, self.calculus), 2),
            "dirac": (self.calculus.delta, 1),
            "noise": (partial(self.calculus.noise, mention=mention), 1),
            "white_noise": (partial(self.calculus.white_noise, mention=mention), None),
            "grad": (partial(self.gradient, token), 1),
        }

    def call(self, token: _Token) -> Expr:
        name = spellings.same_letters(token.text, [*self.names, *self.definitions])
        if isinstance(own := self.definitions.get(name), Function):
            return self.own_function(token, name, own)
        if (value := self.known(token, token.text)) is not None:
            return self.at_its_own_arguments(token, value)
        functions, name = self.functions(token), token.text.lower()
        name = spellings.FUNCTION_ALIASES.get(name, name)
        if name == "div":
            return self.divergence(token)
        if name != "diff" and name not in functions:
            axes = spellings.derivative_function(token.text, self.axis_names)
            if not axes:
                hint = spellings.hint(token.text) or spellings.hint(name)
                hint = hint or suggest(token.text, [*self.own_functions, "diff", "div", *functions])
                self.fail(token, f"unknown function '{token.text}'. {hint}")
            functions[name] = partial(self.along, token, indices=self.indices("".join(axes))), 1
        arguments = [] if name == "white_noise" and self.accept(")") else self.arguments()
        if name == "diff":
            if arguments[1:] == [TIME]:
                return self.velocity(token, arguments[0])
            return self.along(token, arguments[0], self.directions(token, arguments[1:]))
        function, count = functions[name]
        if count not in (None, len(arguments)):
            self.fail(token, f"{token.text} takes {count} argument(s), not {len(arguments)}.")
        if name in _REAL_ONLY and any(argument.has(sympy.I) for argument in arguments):
            self.fail(token, f"{token.text} takes real values. Use real(…), imag(…) or abs(…).")
        return self.checked(token, function, *arguments)

    def arguments(self) -> list[Expr]:
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        return arguments

    def at_its_own_arguments(self, token: _Token, value: Expr) -> Expr:
        """u(x, t) is u. With any other arguments, it may as well be a product."""
        calculus, start = self.calculus, self.position
        own = {*self.axis_names, "t", ","}
        stop = next(at for at in range(start, len(self.tokens)) if self.tokens[at].text not in own)
        axes = [t.text for t in self.tokens[start:stop] if t.text in self.axis_names]
        in_order = axes == [name for name in self.axis_names if name in axes]
        is_function = token.text not in own and value.has(
            *calculus.fields, *calculus.coefficients, *calculus.coordinates, TIME
        )
        if not (is_function and in_order and stop > start and self.tokens[stop].text == ")"):
            self.fail(token, f"'{token.text}' is not a function here. To multiply, write '*'.")
        self.position = stop + 1
        return value

    def velocity(self, token: _Token, field: Expr) -> Expr:
        name = next((name for name, value in self.names.items() if value == field), "")
        if f"{name}_t" not in self.names:
            self.fail(token, f"this time derivative is no field. {_ON_THE_LEFT}")
        return self.names[f"{name}_t"]

    def gradient(self, token: _Token, expression: Expr) -> Expr:
        if self.direction is not None:
            return _GRADIENT * self.along(token, expression, [self.direction])
        if len(self.axis_names) != 1:
            self.fail(token, f"grad is a vector. {spellings.hint('∇')}")
        return self.along(token, expression, [0])

    def divergence(self, token: _Token) -> Expr:
        """Reads its argument once for each axis, with grad as the derivative along that."""
        start, outer, terms = self.position, self.direction, []
        for index in range(len(self.axis_names)):
            self.position, self.direction = start, index if self.axis_names[1:] else None
            flux = self.sum()
            is_vector = degree(flux, [_GRADIENT]) == 1 and flux.subs(_GRADIENT, 0) == 0
            if self.direction is not None and not is_vector:
                self.fail(token, f"div takes a multiple of grad(…). {spellings.hint('∇')}")
            terms.append(self.along(token, flux.subs(_GRADIENT, 1), [index]))
        self.direction = outer
        self.expect(")")
        return sympy.Add(*terms)

    def directions(self, token: _Token, arguments: list[Expr]) -> list[int]:
        """Reads the `x, x, y` or `x, 2, y` of a call to diff."""
        indices: list[int] = []
        for argument in arguments:
            if argument in self.calculus.coordinates:
                indices.append(self.calculus.coordinates.index(argument))
            elif indices and argument.is_Integer and 1 <= argument <= MAX_ORDER:
                indices += [indices[-1]] * (int(argument) - 1)
            else:
                indices.clear()
                break
        if not indices:
            self.fail(
                token,
                f"write diff(expression, axis) or diff(expression, axis, order), with an axis of "
                f"{self.axis_names} and an order of at most {MAX_ORDER}.",
            )
        return indices

    def along(self, token: _Token, expression: Expr, indices: list[int]) -> Expr:
        for index in indices:
            expression = self.checked(token, self.calculus.differentiate, expression, index)
            if any(sum(node.derivative.orders) > MAX_ORDER for node in expression.atoms(Applied)):
                self.fail(token, f"a derivative may be of order {MAX_ORDER} at most.")
            # L and a closure's inputs come from the expanded form, so it has the same limit.
            self.checked(token, self.calculus.pointwise, expression)
        return expression

    def laplace(self, token: _Token, expression: Expr) -> Expr:
        indices = range(len(self.axis_names))
        return sympy.Add(*(self.along(token, expression, [index, index]) for index in indices))

    def checked(self, token: _Token, function: Callable[..., Expr], *arguments: object) -> Expr:
        """Applies a function, and refuses a result that is infinite or too large to handle."""
        try:
            result = function(*arguments)
            if result.is_number:
                # A fraction's digits would otherwise multiply with every power.
                exact = result.is_Rational and max(abs(result.p), result.q) < 2**63
                result = result if exact else result.evalf(17)
            parts = sympy.Tuple(*split_complex(result))
        except InputError:
            raise
        except (ArithmeticError, TypeError, ValueError) as error:
            self.fail(token, f"this can't be evaluated: {error}.")
        nodes = list(islice(sympy.preorder_traversal(parts), MAX_NODES + 1))
        if len(nodes) > MAX_NODES:
            self.fail(token, f"this expands to more than {MAX_NODES} terms.")
        for node in nodes:
            if node.is_Atom and node.is_number and not _is_finite(node):
                self.fail(token, "this is not a finite number.")
            if node.is_Function and not (
                isinstance(node, Operator | Shape | Gegenbauer | Lookup) or node.func in TORCH
            ):
                self.fail(token, "this can't be evaluated. Write it another way.")
            if node.is_Pow and node.exp.is_Number and abs(node.exp) > MAX_POWER:
                self.fail(token, f"a power of a variable may be at most {MAX_POWER}.")
        return result

    @property
    def current(self) -> _Token:
        return self.tokens[min(self.position, len(self.tokens) - 1)]

    def accept(self, *texts: str) -> _Token | None:
        token = self.current
        if token.text not in texts:
            return None
        self.position += 1
        return token

    def expect(self, text: str) -> None:
        token = self.current
        if self.accept(text):
            return
        if token.kind == "end":
            self.fail(
                token, f"a '{text}' is missing. In YAML's {{…}}, quote an expression with a comma."
            )
        is_word = token.kind == "name" and token.text != "if"
        missing_product = is_word or token.kind == "number" or token.text in ("(", "∇", "|")
        hint = "To multiply, write '*'." if missing_product else spellings.hint(token.text)
        self.fail(token, f"unexpected '{token.text}'. {hint}")

    def fail(self, token: _Token, problem: str) -> NoReturn:
        start = max(0, token.column - 60)
        pointer = " " * (token.column - start) + "^" * max(1, min(len(token.text), 30))
        excerpt = self.source[start : token.column + 30]
        raise InputError(f"{self.setting}: {problem.rstrip()}\n  {excerpt}\n  {pointer}")


def _is_finite(number: Expr) -> bool:
    return bool(number.is_finite) and bool(abs(number) < 1e300)


def _number(text: str) -> Expr:
    value = float(text.lower().rstrip("ij").replace("d", "e"))
    exact = value.is_integer() and abs(value) < 2**31
    number = sympy.Integer(int(value)) if exact else sympy.Float(value)
    return number * sympy.I if text[-1] in "ijJ" else number


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent.is_number and abs(exponent) > MAX_POWER:
        if not base.is_number:
            raise ValueError(f"a power of a variable may be at most {MAX_POWER}")
        try:
            # In floating point, since SymPy would compute 9**9**9 to the last digit.
            value = complex(base) ** complex(exponent)
        except OverflowError:
            raise ValueError("the number is too large") from None
        return (
            sympy.Float(value.real) + sympy.I * value.imag
            if value.imag
            else sympy.Float(value.real)
        )
    offset, rest = exponent.as_coeff_Add()
    # For the same reason, as SymPy splits 2^(u + n) into 2^u 2^n.
    return base ** (rest + sympy.Float(offset) if abs(offset) > MAX_POWER else exponent)
