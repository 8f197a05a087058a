"""Fits fields by L-BFGS, on gradients whose cost doesn't grow with the number of unknowns.

A gradient is one solve and its adjoint. The adjoint of noise is a random field whose covariance is
JᵀJ. Its energy, by place and by octave, tells how well the data determine a field there. That
preconditions the descent.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from pneusa.inverse.coarse_model import coarse_model
from pneusa.inverse.dense import OnStep
from pneusa.inverse.derivatives import adjoints, tangents_of
from pneusa.inverse.estimate import READOUT, Estimate, Posterior, Theta
from pneusa.inverse.evidence import choose_priors, with_fields
from pneusa.inverse.fields import UnknownField
from pneusa.inverse.fit import Fit, Residual, finite
from pneusa.inverse.layout import Layout
from pneusa.inverse.lbfgs import lbfgs
from pneusa.inverse.noise import root_mean_square
from pneusa.inverse.normal_equations import Diagonal, Jacobian
from pneusa.inverse.series import octaves

_ROUNDS, _PROBES = 6, 2
# A round takes as many gradients as fit this many grid values × steps, within these limits.
_WORK, _ITERATIONS = 2e9, (12, 60)
# A final fit goes on while a round takes this share off the misfit, up to this work in all.
_WORTH_A_ROUND, _ALL_ROUNDS_WORK = 0.25, 5e9
_MIMICKING_PASSES = 12
# About the share of the misfit that a round from afar leaves. It would fit a coarse model's errors
# beyond that into the fields.
_LEFT = 0.25


def descend(fit: Fit, on_step: OnStep, *, final: bool, is_near: bool) -> Estimate:
    """Rounds of L-BFGS, each with a coarse model and a preconditioner of its own."""
    spent = 0
    for _ in range(_ROUNDS if final and not is_near else 1):
        now = _Round(fit, 1 if is_near else _LEFT)
        before = root_mean_square(now.residuals)
        now.descend(now.iterations // (1 + is_near), on_step)
        fit, work = fit.at(now.fit.estimate), now.iterations * now.work
        spent += work
        is_stalled = root_mean_square(now.residuals) > (1 - _WORTH_A_ROUND) * before
        if is_stalled or spent + work > _ALL_ROUNDS_WORK:
            break
    return fit.estimate


def sampled_posterior(fit: Fit) -> Posterior:
    """From one or two draws, which tell a variance as an average over some correlation lengths."""
    from scipy.ndimage import gaussian_filter

    now, variances = _Round(fit), {}
    probes = now.probes[: 1 if now.iterations < _ITERATIONS[1] else _PROBES]
    draws = [now.layout.scatter(now.draw(seed, probe)) for seed, probe in enumerate(probes)]
    for field in now.fit.fields:
        axes = field.axes_in(fit.problem)
        values = field.series.values(torch.tensor(np.stack([d[field.key] for d in draws])), axes)
        widths = [
            np.clip(length / axis.spacing, axis.cells / 16, axis.cells / 10)
            for length, axis in zip(field.prior.lengths, axes, strict=True)
        ]
        squares = gaussian_filter(values.square().mean(dim=0).numpy(), [0, *widths])
        prior = field.series.values(torch.from_numpy(field.variances), axes, 2)
        variances[field.key] = torch.from_numpy(squares).minimum(prior)[: len(fit.problem.samples)]
    fields = tuple(now.fit.fields)
    return Posterior(tuple(fit.constants), *now.projected(), now.noise, None, fields, variances)


class Illumination:
    """λ = prior variance × JᵀJ / noise variance of one field, by octave and by place.

    The data determine the share λ / (1 + λ). `probes` are Jᵀ times noise of unit variance.
    """

    def __init__(self, field: UnknownField, probes: np.ndarray, noise: float) -> None:
        from scipy.ndimage import gaussian_filter

        self._series = series = field.series
        self._spread = torch.from_numpy(np.sqrt(field.variances))
        self._windows = torch.from_numpy(octaves(series))
        whitened = torch.from_numpy(probes).view(len(probes), -1, series.size) * self._spread
        modes = np.indices(series.shape).reshape(len(series.shape), -1)
        self._left = []
        for window in self._windows.numpy():
            energy = series.values(whitened * window, series.axes).square().mean(dim=0)
            white = series.values(torch.from_numpy(window**2), series.axes, 2)
            # Over about a wavelength, which is all that an octave can tell of a place.
            widths = np.array(series.shape) / (1 + modes @ window**2 / np.sum(window**2))
            energy, white = (
                gaussian_filter(part.numpy(), widths, axes=range(-len(widths), 0))
                for part in (energy, white)
            )
            self._left.append(torch.from_numpy(1 / (1 + energy / white / noise)))

    def root(self, vector: np.ndarray, *, transposed: bool) -> np.ndarray:
        """Times a square root of the posterior's covariance."""
        series, given = self._series, torch.from_numpy(vector).view(-1, self._series.size)
        given, total = given * self._spread if transposed else given, torch.zeros(())
        for window, left in zip(self._windows, self._left, strict=True):
            local = series.values(given * window, series.axes) * left.sqrt()
            total = total + series.amplitudes(local) * window
        return (total if transposed else total * self._spread).numpy()


class _Round:
    """A coarse model that agrees with the fit at its θ, and the priors and preconditioner there.

    The model's error is at most the share `accuracy` of the misfit.

    Attributes:
        probes: Jᵀ times noise of unit variance.
    """

    def __init__(self, fit: Fit, accuracy: float = 1) -> None:
        device = fit.device if fit.closure else fit.accelerator
        self.fit = fit = replace(fit.holding(READOUT), device=device)
        own, self.residuals = fit.evaluated
        first, self.layout = own.parts[0][1], Layout(fit)
        assert first.seen
        values = first.initial.new_tensor(first.seen.values / first.seen.scales)
        signal = finite(first.low_pass(values) if first.low_pass else values)
        tolerance = accuracy * min(root_mean_square(self.residuals), 0.1 * root_mean_square(signal))
        self._model = coarse_model(fit, own, self.residuals, tolerance)
        self.work = sum(segments.work for _, segments in self._model.parts)
        self.iterations = int(np.clip(_WORK / self.work, *_ITERATIONS))
        noise = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self.residuals)))
        coarse, products = self._adjoints([self.residuals, *noise])
        # The defect makes the coarse model exact at the start.
        self._defect, self._gradient, self.probes = (
            self.residuals - coarse,
            products[0],
            products[1:],
        )
        self.noise = self.layout.prior(fit, self.residuals).noise(self.residuals)
        self._refit_priors()
        self._prior = self.layout.prior(self.fit, self.residuals)
        drawn = [self.layout.scatter(probe) for probe in self.probes]
        self._lights = {
            f.key: Illumination(f, np.stack([one[f.key] for one in drawn]), self.noise)
            for f in self.fit.fields
        }
        self._whiten_constants()

    def _adjoints(self, vectors: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return adjoints(self._model, self.fit.theta, self.layout, vectors)

    def _tangents(self, steps: np.ndarray) -> np.ndarray:
        return tangents_of(self._model, self.fit.theta, self.layout, steps)

    def _refit_priors(self) -> None:
        """By the evidence, were each mode measured on its own."""
        from scipy.ndimage import gaussian_filter

        layout, curvatures = self.layout, self.layout.scatter(np.mean(self.probes**2, axis=0))
        for field in self.fit.fields:
            shape, squares = field.series.shape, curvatures[field.key]
            smooth = gaussian_filter(squares.reshape(-1, *shape), [0, *[2] * len(shape)])
            self.fit = with_fields(
                self.fit, [field.scaled(smooth.reshape(squares.shape), self.residuals)]
            )
            is_held = field.held_by(self._model.fit.problem.axes)
            curvatures[field.key] = smooth.reshape(squares.shape) * is_held
        point, diagonal = layout.gather(self.fit.theta), layout.gather(curvatures)
        if point[layout.parameters :].any():
            prior = layout.prior(self.fit, self.residuals)
            # The fit has shrunk each mode by about the share that the data determine.
            shares = 1 - 1 / (1 + diagonal.clip(1e-300) * prior.width**2 / self.noise)
            gradient = diagonal * point * (1 - 1 / shares.clip(0.3))
            self.fit = choose_priors(self.fit, prior, Diagonal(diagonal), gradient, self.noise)[0]

    def _whiten_constants(self) -> None:
        count = self.layout.parameters
        self._columns = np.zeros((0, len(self.residuals)))
        if count:
            self._columns = self._tangents(np.eye(count, len(self.layout)))
        norms = np.linalg.norm(self._columns, axis=1).clip(1e-150)
        values, vectors = np.linalg.eigh(self._columns @ self._columns.T / norms / norms[:, None])
        self._whitening = vectors * np.sqrt(self.noise / (values + 1e-6)) / norms[:, None]
        self._whitening[norms <= 1e-150] = 0

    def _root(self, vector: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Times a square root of the posterior's covariance, roughly."""
        parts, count = self.layout.scatter(vector), self.layout.parameters
        parts |= {k: own.root(parts[k], transposed=transposed) for k, own in self._lights.items()}
        whitening = self._whitening.T if transposed else self._whitening
        return np.append(whitening @ vector[:count], self.layout.gather(parts)[count:])

    def _preconditioned(self, slope: np.ndarray) -> np.ndarray:
        """For the fields alone."""
        return np.isfinite(self._prior.width) * self._root(self._root(slope, transposed=True))

    def descend(self, iterations: int, on_step: OnStep) -> None:
        """On the cost of `Gaussians`, in variables for which its curvature is about 1."""
        prior, layout = self._prior, self.layout
        start, latest = layout.gather(self.fit.theta), (self.fit.theta, self.residuals)

        def cost(
            point: np.ndarray, values: np.ndarray, slope: np.ndarray
        ) -> tuple[float, np.ndarray]:
            slope = slope / prior.noise(values) + point / prior.width**2
            return prior.effective * prior.cost(point, values) / 2, self._root(
                slope, transposed=True
            )

        def after(step: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal latest
            point = np.clip(start + self._root(step), prior.low, prior.high)
            self._replan(theta := layout.theta(point))
            values, [slope] = adjoints(self._model, theta, layout, offset=self._defect)
            latest = theta, values + self._defect
            return cost(point, latest[1], slope)

        def adopt() -> None:
            self.fit, self.residuals = self.fit.moved(*latest), latest[1]
            on_step(self.fit.estimate)

        first = cost(start, self.residuals, self._gradient)
        # Half of Newton's step first, and on while the steps gain more than noise does.
        length = float(np.linalg.norm(first[1])) / 2 + 1e-150
        lbfgs(after, first, iterations, length=length, enough=0.5, on_step=adopt)

    def _replan(self, theta: Theta) -> None:
        """Steps that stability alone has chosen must shorten as a speed grows."""
        self._model = model = self._model.for_theta(theta)
        if not (model.fit.stepping.is_given or model.fit.stepping.tolerance):
            part = model.fit.at(model.fit.estimate.at(theta))
            steps = len(part.first_part()[0].experiment().time_grid.ends)
            if steps > len(model.time_grid.ends):
                self._model = Residual(part)

    def draw(self, seed: int, probe: np.ndarray) -> np.ndarray:
        """From the posterior: what a fit would miss of fields that are drawn from the prior.

        Conjugate gradients recover the draw, for as many steps as a round takes. So the result is
        too large, if anything, as the fit itself may have been cut short.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        is_field, precisions = np.isfinite(self._prior.width), self._prior.width**-2

        def curvature(step: np.ndarray) -> np.ndarray:
            [product] = self._adjoints([*self._tangents(step[None])])[1]
            return is_field * product / self.noise + precisions * step

        spread = np.where(is_field, self._prior.width, 0)
        draw = spread * np.random.default_rng(seed).standard_normal(len(spread))
        right = precisions * draw + is_field * probe / np.sqrt(self.noise) - curvature(draw)
        matrix, inverse = (
            LinearOperator((len(draw),) * 2, f, dtype=float)
            for f in (curvature, self._preconditioned)
        )
        return draw + cg(matrix, right, rtol=1e-9, maxiter=self.iterations - 2, M=inverse)[0]

    def projected(self) -> tuple[Jacobian, np.ndarray]:
        """J and the prior's precision, for the constants and what of the fields can mimic them.

        Each pass adds the fields' steepest way to imitate what is left of each constant's effect.
        """
        count, weights = self.layout.parameters, np.sqrt(self.noise) / self._prior.width
        columns, basis, variances = self._columns, np.zeros((0, len(weights))), np.zeros(count)
        while True:
            found, precision = Jacobian(columns.T), np.repeat([0.0, 1.0], [count, len(basis)])
            inverse = found.normal(precision).covariances()[0][:count]
            before, variances = variances, inverse.diagonal()
            if len(basis) >= _MIMICKING_PASSES * count or (variances < 1.05 * before).all():
                return found, precision
            slopes = self._adjoints([*map(found.times, inverse)])[1]
            for slope in slopes + inverse[:, count:] @ basis * weights:
                # The basis is orthonormal under the prior, whose precision it then leaves at 1.
                way = weights * self._preconditioned(slope)
                for _ in range(2):
                    way -= basis @ way @ basis
                basis = np.vstack([basis, way / (np.linalg.norm(way) + 1e-300)])
            steps = basis[-count:] / np.where(weights > 0, weights, np.inf)
            columns = np.vstack([columns, self._tangents(steps)])
