"""Text to SymPy, by a grammar of numbers, names, calls and + - * / ^. Nothing is executed."""

import cmath
import re
import reprlib
from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from numbers import Number
from typing import NamedTuple, NoReturn

import sympy
from sympy import Expr

from pneusa.equations.calculus import Calculus
from pneusa.equations.functions import FUNCTIONS, TORCH
from pneusa.equations.operators import Applied, split_complex
from pneusa.errors import InputError, suggest

MAX_LENGTH = 4000
MAX_NESTING = 40
MAX_POWER = 64
MAX_ORDER = 32
MAX_NODES = 5000

Text = str | int | float

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?[jJ]?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<symbol>\*\*|\S)"
)
# What an equation pasted from a paper may hold.
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "·": "*", "×": "*", "²": "^2", "³": "^3"})
_BUILT_IN = {"pi": sympy.Float(cmath.pi), "π": sympy.Float(cmath.pi)}
_HINTS = {
    **dict.fromkeys(("i", "j", "I"), "Write 1j for the imaginary unit."),
    "e": "Write exp(…) for a power of Euler's number.",
    "t": "Only data.equations may depend on time.",
}


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse(text: Text, names: Mapping[str, Expr], calculus: Calculus, *, setting: str) -> Expr:
    """`names` are the user's; `setting` says in an error where the text came from."""
    if isinstance(text, bool) or not isinstance(text, str | Number):
        raise InputError(f"{setting} must be an expression or a number, not {reprlib.repr(text)}.")
    if isinstance(text, int) and abs(text) > 1e300:
        raise InputError(f"{setting} is not a finite number.")
    source = " ".join(str(text).translate(_TYPOGRAPHY).split())
    if len(source) > MAX_LENGTH:
        raise InputError(
            f"{setting} has {len(source)} characters; the limit is {MAX_LENGTH}. "
            "Move parts of it to `coefficients` or to a file."
        )
    return _Parser(source, {**_BUILT_IN, **names}, calculus, setting).whole()


class _Parser:
    def __init__(
        self, source: str, names: dict[str, Expr], calculus: Calculus, setting: str
    ) -> None:
        self.source, self.names, self.calculus, self.setting = source, names, calculus, setting
        self.tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(source)]
        self.tokens.append(_Token("end", "", len(source)))
        self.position = self.depth = 0
        self.axis_names = [axis.name for axis in calculus.axes]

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
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(self.current, f"this is nested more than {MAX_NESTING} deep.")
        if sign := self.accept("+", "-"):
            result = self.signed() if sign.text == "+" else -self.signed()
        else:
            result = self.atom()
            if token := self.accept("**", "^"):
                result = self.checked(token, _power, result, self.signed())
        self.depth -= 1
        return result

    def atom(self) -> Expr:
        token = self.current
        self.position += 1
        if token.kind == "number":
            return self.checked(token, _number, token.text)
        if token.kind == "name":
            return self.call(token) if self.accept("(") else self.name(token)
        if token.text != "(":
            found = f"'{token.text}'" if token.text else "the end"
            self.fail(token, f"expected a number, a name or '(', but found {found}.")
        result = self.sum()
        self.expect(")")
        return result

    def name(self, token: _Token) -> Expr:
        if token.text in self.names:
            return self.names[token.text]
        base, _, suffix = token.text.rpartition("_")
        if base not in self.names:
            if token.text in FUNCTIONS:
                self.fail(token, f"'{token.text}' is a function: write {token.text}(…).")
            hint = _HINTS.get(token.text) or suggest(token.text, self.names)
            self.fail(token, f"unknown name '{token.text}'. {hint}")
        calculus = self.calculus
        if not self.names[base].has(
            *calculus.fields, *calculus.coefficients, *calculus.coordinates
        ):
            # Read as a derivative, a forgotten constant k_x would silently be zero.
            self.fail(token, f"unknown name '{token.text}'. {suggest(token.text, self.names)}")
        axes = re.findall("|".join(sorted(self.axis_names, key=len, reverse=True)), suffix)
        if not suffix or "".join(axes) != suffix:
            hint = " Give a time derivative a field of its own." if "t" in suffix else ""
            known = ", ".join(self.axis_names)
            self.fail(token, f"'{token.text}' is no derivative along the axes ({known}).{hint}")
        return self.along(token, self.names[base], [self.axis_names.index(name) for name in axes])

    def call(self, token: _Token) -> Expr:
        functions: dict[str, tuple[Callable[..., Expr], int]] = {
            **FUNCTIONS,
            "laplace": (partial(self.laplace, token), 1),
            "inverse_laplace": (self.calculus.inverse_laplace, 1),
        }
        if token.text in self.names:
            self.fail(token, f"'{token.text}' is not a function here. To multiply, write '*'.")
        if token.text != "diff" and token.text not in functions:
            hint = suggest(token.text, ["diff", *functions])
            self.fail(token, f"unknown function '{token.text}'. {hint}")
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        if token.text == "diff":
            return self.along(token, arguments[0], self.directions(token, arguments[1:]))
        function, count = functions[token.text]
        if len(arguments) != count:
            self.fail(token, f"{token.text} takes {count} argument(s), not {len(arguments)}.")
        if token.text in ("max", "min", "atan2", "heaviside", "sigmoid", "erf", "erfc") and any(
            argument.has(sympy.I) for argument in arguments
        ):
            self.fail(token, f"{token.text} takes real values. Use real(…), imag(…) or abs(…).")
        return self.checked(token, function, *arguments)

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
            if node.is_Function and not isinstance(node, Applied) and node.func not in TORCH:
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
            self.fail(token, "a ')' is missing. In YAML's {…}, quote an expression with a comma.")
        hints = {"=": " Give only the right-hand side.", ",": " Decimals take a point."}
        missing_product = token.kind != "symbol" or token.text == "("
        hint = " To multiply, write '*'." if missing_product else hints.get(token.text, "")
        self.fail(token, f"unexpected '{token.text}'.{hint}")

    def fail(self, token: _Token, problem: str) -> NoReturn:
        start = max(0, token.column - 60)
        pointer = " " * (token.column - start) + "^" * max(1, min(len(token.text), 30))
        excerpt = self.source[start : token.column + 30]
        raise InputError(f"{self.setting}: {problem}\n  {excerpt}\n  {pointer}")


def _is_finite(number: Expr) -> bool:
    return bool(number.is_finite) and bool(abs(number) < 1e300)


def _number(text: str) -> Expr:
    value = float(text.rstrip("jJ"))
    exact = value.is_integer() and abs(value) < 2**31
    number = sympy.Integer(int(value)) if exact else sympy.Float(value)
    return number * sympy.I if text[-1] in "jJ" else number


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
