"""How a fit meets each observed value, and its figures of merit."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.inverse.derivatives import tangents_of
from pneusa.inverse.fit import Fit
from pneusa.inverse.laplace import Laplace
from pneusa.inverse.outliers import absurd
from pneusa.inverse.weights import Sizes, noise_sizes
from pneusa.problem.noise_model import NoiseModel
from pneusa.problem.observations import Observations

_AT_ONCE = 32


@dataclass(frozen=True)
class Sources:
    """All that was observed, the start included; what of it was set aside; and its noise.

    Attributes:
        has_bands: Whether the unknowns of least squares are all that is uncertain.
    """

    every: Observations
    outliers: Observations
    model: NoiseModel = field(default_factory=NoiseModel)
    has_bands: bool = True


def sizes_at(now: Laplace, fit: Fit, model: NoiseModel) -> Sizes:
    """Of `fit`, which is that of `now` or has more values."""
    seen = fit.observations
    taken = now.leverages if _is_linearised(now, fit) else np.zeros(len(seen))
    return noise_sizes(fit, seen, fit.whole_residuals() * seen.scales, taken, model)


def _is_linearised(now: Laplace, fit: Fit) -> bool:
    return now.exists and fit is now.fit and not fit.window


def statistics(now: Laplace, fit: Fit, sizes: Sizes) -> dict[str, Any]:
    """Akaike's criterion is that of independent Gaussian noise, whose sizes count as parameters."""
    seen, names, noise = fit.observations, [*fit.problem.equation.quantities], {}
    misses, deviance, estimated = fit.whole_residuals() * seen.scales, 0.0, len(sizes.constants)
    for quantity in np.unique(seen.quantity).tolist():
        own = seen.quantity == quantity
        ratios, is_given = misses[own] / sizes.found[own], (sizes.found == sizes.given)[own].all()
        # The likelihood has its maximum at the residuals' own size.
        factor = 1.0 if is_given else max(float(np.mean(ratios**2)), 1e-300)
        deviance += np.sum(
            np.log(2 * np.pi * factor) + 2 * np.log(sizes.found[own]) + ratios**2 / factor
        )
        estimated += not is_given
        noise[names[quantity]] = {"sigma": float(np.sqrt(np.mean(sizes.found[own] ** 2)))}
        if np.isfinite(given := misses[own] / sizes.given[own]).all():
            noise[names[quantity]]["chi_squared"] = float(given @ given)
        if _is_linearised(now, fit):
            noise[names[quantity]]["pattern"] = sorted(now.noise.kinds[quantity])  # type: ignore[assignment]
    found: dict[str, Any] = {"noise": noise}
    # Nothing counts a network's parameters, or those of a fit by gradients alone.
    if _is_linearised(now, fit) and now.layout is not None and not fit.closure:
        found["effective_parameters"] = now.effective
        found["aic"] = float(deviance + 2 * (now.effective + estimated))
    return found


def understated(fit: Fit, sizes: Sizes) -> list[str]:
    """A warning for each quantity whose residuals are far larger than its given noise."""
    ratios, seen, notes = sizes.found / sizes.given, fit.observations, []
    for quantity, name in enumerate(fit.problem.equation.quantities):
        if (ratio := np.nan_to_num(ratios[seen.quantity == quantity]).max(initial=0)) > 1.5:
            notes.append(
                f"The residuals of {name} are {ratio:.2g} times its given sigma, which therefore "
                "only weighs the values. The errors follow the residuals."
            )
    return notes


@torch.no_grad()
def table(now: Laplace, fit: Fit, sizes: Sizes, sources: Sources) -> dict[str, Any]:
    """The columns of `fit.csv`, in the order of the files. `quantity` indexes the `names`."""
    seen, problem = fit.observations, fit.problem
    fitted, stds = seen.observed + fit.whole_residuals() * seen.scales, np.full(len(seen), np.nan)
    if has_bands := sources.has_bands and _is_linearised(now, fit) and now.layout is not None:
        parts = np.array_split(now.root, 1 + len(now.root) // _AT_ONCE)
        squares = (np.sum(now.posterior.jacobian.times(part) ** 2, axis=0) for part in parts)
        stds = np.sqrt(sum(squares)) * seen.scales
    sigmas = np.where(np.isfinite(sizes.given), sizes.given, sizes.found)
    if len(
        others := replace(seen, scales=sigmas, sigmas=sizes.given).lending_scales(
            sources.every.without(seen)
        )
    ):
        more = np.full((2, len(others)), np.nan)
        try:
            residual = fit.on(others)
            more[0] = residual.with_given_start(residual.values(fit.theta))[:-1]
            if has_bands and now.layout:
                slopes = tangents_of(residual, fit.theta, now.layout, now.root)
                more[1] = np.linalg.norm(slopes[:, :-1], axis=0)
        except BlowUpError:
            pass
        predicted, spreads = more * others.scales + [others.observed, 0 * others.observed]
        known = problem.with_constants(fit.estimate.constants | sizes.constants)
        modelled = sources.model(known, others, predicted).numpy()
        sigmas = np.append(sigmas, np.where(np.isfinite(modelled), modelled, others.scales))
        seen, fitted, stds = (
            seen.joining(others),
            np.append(fitted, predicted),
            np.append(stds, spreads),
        )
    is_outlier = np.isin(seen.index, sources.outliers.index) | (
        absurd(seen, fitted) & (seen.times == 0) & (not sources.model.keeps_outliers)
    )
    equation, places = problem.equation, {}
    lacking = [
        [i not in equation.axes_of(n) for i in range(len(problem.axes))]
        for n in equation.quantities
    ]
    for axis, values, is_lacking in zip(
        problem.axes, seen.coordinates, np.array(lacking).T, strict=True
    ):
        places[axis.name] = np.where(is_lacking[seen.quantity], np.nan, values)
    names = {
        at: name + ("", ".real", ".imag")[len(own) - 1 + part]
        for name, own in equation.quantities.items()
        for part, at in enumerate(own)
    }
    columns = {"sample": seen.sample, "t": seen.times, **places, "quantity": seen.component}
    columns |= {"observed": seen.observed, "fitted": fitted, "fitted_std": stds}
    columns |= {"sigma": sigmas, "outlier": is_outlier}
    order = np.argsort(seen.index)
    return {"names": names, "columns": {key: torch.tensor(v[order]) for key, v in columns.items()}}
