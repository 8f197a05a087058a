"""The plain words for what a fit has learned, in a run's summary and in its report."""

from collections.abc import Iterator, Mapping
from math import floor, isfinite, log10
from typing import Any

from pneusa.problem.experiments import ungrouped

_MOST_DIGITS = 10


def with_error(value: float, error: float | None) -> str:
    """Both to the error's second digit, as in 675 ± 13 or (3.711 ± 0.027)e-6."""
    if error is None or not isfinite(error):
        return f"{value:.6g} (undetermined)"
    if error <= abs(value) * 10.0**-_MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g} ± {error:.2g}"
    last, power = floor(log10(float(f"{error:.1e}"))) - 1, floor(log10(max(abs(value), error)))
    power = 0 if -4 < power < 6 else power
    each = (round(part, -last) / 10.0**power + 0.0 for part in (value, error))
    text = " ± ".join(f"{part:.{max(0, power - last)}f}" for part in each)
    return f"({text})e{power}" if power else text


def constants_of(metrics: Mapping[str, Any]) -> dict[str, tuple[float, float | None]]:
    """Each with its standard error, also if the guard has dropped them."""
    values = metrics.get("guard", {}).get("constants", metrics.get("constants", {}))
    errors = ungrouped(metrics.get("standard_errors", {}))
    return {name: (value, errors.get(name)) for name, value in ungrouped(values).items()}


def constant_lines(metrics: Mapping[str, Any]) -> Iterator[str]:
    if constants := constants_of(metrics):
        verb = "Dropped" if "constants" in metrics.get("guard", {}) else "Fitted"
        yield f"{verb} constants, with standard errors:"
        yield from (f"  {name} = {with_error(*found)}" for name, found in constants.items())


def finding_lines(metrics: Mapping[str, Any]) -> Iterator[str]:
    """On fields, functions, formulas and noise. An indented line belongs to the one before."""
    for name, field in metrics.get("fields", {}).items():
        if noise := field["prior"].get("noise"):
            yield f"The errors allow for noise of {_rounded(noise, 2)} in data.{name}."
            continue
        yield (
            f"Fitted {name}: it moved by {with_error(field['change'], field['standard_error'])} "
            f"(rms), and the data determine {field['determined']:.0%} of its variance."
        )
    for name, function in metrics.get("functions", {}).items():
        spans = (_span(argument, *ends) for argument, ends in function["covered"].items())
        yield (
            f"Fitted {name}({', '.join(function['covered'])}) for {' and '.join(spans)}, with a "
            f"standard error of {_rounded(function['standard_error'], 2)} (rms)."
        )
    if "runners_up" in (formula := metrics.get("formula", {})):
        yield from _discovered(formula)
    elif formula:
        yield f"A formula that differs from the closure by {formula['misfit_to_closure']:.2%}:"
        for field, text in formula["terms"].items():
            yield f"  add to data.equations.{field}:  {text}"
        for name, value in formula.get("constants", {}).items():
            yield f"  with {name} = {value:.8g}"
    yield from _statistics(metrics.get("fit", {}))


def _rounded(value: float, digits: int) -> str:
    """1400, where a format would give 1.4e+03."""
    return f"{float(f'{value:.{digits}g}'):g}"


def _span(argument: str, low: float, high: float) -> str:
    places = 2 - floor(log10(high - low or abs(high) or 1))
    return f"{argument} from {round(low, places) + 0.0:.10g} to {round(high, places) + 0.0:.10g}"


def _statistics(fit: Mapping[str, Any]) -> Iterator[str]:
    for name, noise in fit.get("noise", {}).items():
        pattern = ", ".join(noise.get("pattern", ()))
        allowance = f"; the errors allow for it being {pattern}" * bool(pattern)
        yield f"Noise of {name}: {_rounded(noise['sigma'], 3)} (rms){allowance}."
    if names := fit.get("experiments"):
        yield f"Experiments: {', '.join(f'{at} is {name}' for at, name in enumerate(names))}."
    if "aic" in fit:
        outliers = f" ({fit['outliers']} more set aside)" if fit.get("outliers") else ""
        yield (
            f"AIC {fit['aic']:.1f}, from {fit['values']} values{outliers} and "
            f"{_rounded(fit['effective_parameters'], 3)} effective parameters."
        )


def _discovered(formula: Mapping[str, Any]) -> Iterator[str]:
    if not any(formula["weights"].values()):
        yield "No missing term was found."
        return
    yield f"The terms that were found, with weights from the {formula['fitted_by']}:"
    for field, text in formula["terms"].items():
        yield f"  add to data.equations.{field}:  {text}"
        if errors := formula["standard_errors"][field]:
            yield f"    standard errors: {', '.join(f'{error:.2g}' for error in errors.values())}"
        for other in formula["runners_up"][field]:
            verdict = "as good" if other["fits_as_well"] else f"χ² {other['chi_squared_rise']:+.0f}"
            yield f"    runner-up ({verdict}):  {other['terms']}"
