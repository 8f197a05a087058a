"""Other ways in which people write an equation: those with one meaning, and hints for the rest."""

import re
import unicodedata
from collections.abc import Collection

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐", "-")
    | dict.fromkeys("·×⋅∗", "*")
    | {"∆": "Δ", "÷": "/", "[": "(", "]": ")", "{": "(", "}": ")"}
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")

FUNCTION_ALIASES = {
    **dict.fromkeys(("laplacian", "lap", "del2", "nabla2"), "laplace"),
    **dict.fromkeys(("inverse_laplacian", "inv_laplace"), "inverse_laplace"),
    **dict.fromkeys(("delta", "δ", "diracdelta"), "dirac"),
    **dict.fromkeys(("d", "derivative"), "diff"),
    **dict.fromkeys(("pow", "power"), "pow"),
    **{f"arc{name}": f"a{name}" for name in ("sinh", "cosh", "tanh", "tan2")},
    **{"sgn": "sign", "re": "real", "im": "imag", "conjugate": "conj", "fabs": "abs"},
    **{"maximum": "max", "minimum": "min", "gradient": "grad", "divergence": "div"},
}

_STEP = "Write a switch with heaviside: heaviside(x - 1) is 1 where x > 1, and 0 where x < 1."
_DERIVATIVE = "Write a derivative as u_x, u_xx or diff(expression, x)."
_VECTOR = "Write vectors by their components, as u*u_x + v*u_y; div(k*grad(u)) also works."
_HINTS = {
    **dict.fromkeys(("i", "j", "I"), "Write 1j for the imaginary unit."),
    **dict.fromkeys(("<", ">", "≤", "≥", "if", "where", "piecewise", "step", "H"), _STEP),
    **dict.fromkeys(("∂", "'", "′", "d", "D"), _DERIVATIVE),
    **dict.fromkeys(("∇", "nabla", "curl", "dot", "@"), _VECTOR),
    **dict.fromkeys(("rand", "random", "randn"), "Write noise(length) for a random field."),
    **dict.fromkeys(("integral", "integrate", "∫"), "mean(…) times the domain's size integrates."),
    **dict.fromkeys(("mod", "%", "floor"), "Write a square wave as sign(sin(…))."),
    "e": "Write exp(…) for a power of Euler's number.",
    "t": "Only data.equations and a reference may depend on time.",
    "=": "Give only the right-hand side.",
    ",": "Decimals take a point.",
    "√": "Write sqrt(…).",
    "\\": "Write it without LaTeX, as nu*u_xx - u*u_x.",
}


def tidy(text: str) -> str:
    """The same expression in the grammar's own characters."""
    text = re.sub(r"_\{\s*(\w+)\s*\}", r"_\1", text).translate(_TYPOGRAPHY)
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: f"^{m[0].translate(_SUPERSCRIPTS)} ", text)
    # Prefixes from Python, and MATLAB's .* and .^
    text = re.sub(
        r"\b(?:np|numpy|math|torch|sympy)\.(?=[A-Za-z])|(?<=[\w)])\s*\.(?=[*/^])", "", text
    )
    return " ".join(text.split())


def same_letters(name: str, known: Collection[str]) -> str:
    """The known name that differs only as the micro sign does from μ; else the name itself."""
    if name in known or name.isascii():
        return name
    wanted = unicodedata.normalize("NFKC", name)
    return next((k for k in known if unicodedata.normalize("NFKC", k) == wanted), name)


def split_axes(letters: str, axes: Collection[str]) -> list[str]:
    """`xxy` as [x, x, y]; empty unless it is made of those names alone."""
    found = re.findall("|".join(map(re.escape, sorted(axes, key=len, reverse=True))), letters)
    return found if axes and "".join(found) == letters else []


def derivative_function(name: str, axes: Collection[str]) -> list[str]:
    """The axes along which dx(…), dxx(…), d_dx(…), ddx(…) or d2_dx2(…) differentiates."""
    if (match := re.fullmatch(r"d([2-9]?)_?d(\w+?)\1", name)) and match[2] in axes:
        return [match[2]] * int(match[1] or 1)
    return split_axes(name[1:].removeprefix("_"), axes) if name[0] in "dD" else []


def hint(text: str, fields: Collection[str] = (), axes: Collection[str] = ()) -> str:
    """What to write instead of a name or a symbol; empty if there is no usual meaning."""
    for field in fields:
        if text.startswith(field) and split_axes(rest := text.removeprefix(field), axes):
            return f"Write {field}_{rest} for a derivative."
        if re.fullmatch(f"d[2-9]?{re.escape(field)}(_?d.*)?", text):
            return _DERIVATIVE
    return _HINTS.get(text) or (_DERIVATIVE if text[0] == "d" and text[1:] in axes else "")


def time_derivative(key: str) -> tuple[str, int] | None:
    """The field and the order that a key such as u_t, u_tt, du/dt or d^2u/dt^2 stands for."""
    key = tidy(key.replace("∂", "d")).replace(" ", "")
    if match := re.fullmatch(r"(\w+?)_(t+)", key):
        return match[1], len(match[2])
    if match := re.fullmatch(r"d\^?([2-9]?)([^\W\d]\w*)/dt\^?\1", key):
        return match[2], int(match[1] or 1)
    if match := re.fullmatch(r"diff\((\w+),t(?:,([1-9]))?\)", key):
        return match[1], int(match[2] or 1)
    return None
