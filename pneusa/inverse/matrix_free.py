"""Fits fields by L-BFGS, on gradients whose cost doesn't grow with the number of unknowns.

A gradient is one solve and one pass back through it. Passing noise back instead gives a random
field whose covariance is JᵀJ. Its energy, by place and by octave, tells how well the data
determine a field there. That preconditions the descent.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from pneusa.errors import BlowUpError
from pneusa.inverse.coarse_model import stand_in
from pneusa.inverse.evidence import choose_priors
from pneusa.inverse.fields import Field
from pneusa.inverse.fit import Fit, finite, root_mean_square
from pneusa.inverse.least_squares import Jacobian
from pneusa.inverse.series import octaves
from pneusa.inverse.uncertainty import independent_values
from pneusa.numerics.bases import Basis
from pneusa.progress import progress

_ROUNDS, _PROBES = 6, 2
# A round takes as many gradients as fit this many grid values × steps, within these limits.
_WORK, _ITERATIONS = 5e8, (12, 60)
# A final fit goes on while a round takes this share off the misfit, up to this work in all.
_WORTH_A_ROUND, _ALL_ROUNDS_WORK = 0.25, 2.5e9
_MIMICKING_PASSES = 12


class Gradients:
    """A model's misses, and products with their Jacobian. `defect` is added to the misses.

    A vector of unknowns holds the constants, then every amplitude of each field.
    """

    def __init__(self, fit: Fit, defect: np.ndarray | None = None) -> None:
        self.fit = fit
        self.defect = np.zeros(len(fit.observations)) if defect is None else defect
        self._parts = fit.parts()

    def stay_stable(self) -> None:
        """Shortens an even step if the unknowns have moved so far that it needs that."""
        if (step := self.fit.step) and (
            (stable := self.fit.at_stable_step()).step or 0
        ) < 0.96 * step:
            self.fit, self._parts = stable, stable.parts()

    @property
    def work(self) -> int:
        return sum(segments.work for _, segments in self._parts)

    @property
    def point(self) -> np.ndarray:
        fields = (member.amplitudes.ravel() for member in self.fit.fields.members)
        return np.concatenate([list(self.fit.constants.values()), *fields])

    def move(self, point: np.ndarray) -> None:
        fit, (constants, *fields) = self.fit, self.split(point)
        prior = replace(fit, readout=None).prior()
        fit.constants.update(
            zip(fit.constants, constants.clip(prior.low, prior.high).tolist(), strict=True)
        )
        for member, part in zip(fit.fields.members, fields, strict=True):
            member.amplitudes[:] = part.reshape(member.amplitudes.shape)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        sizes = [len(self.fit.constants), *(m.amplitudes.size for m in self.fit.fields.members)]
        return np.split(vector, np.cumsum(sizes)[:-1])

    def misses(self) -> np.ndarray:
        misses = self.defect.copy()
        for rows, segments in self._parts:
            misses[rows] += self.fit.misses(segments)
        return misses

    def constants_columns(self, misses: np.ndarray) -> np.ndarray:
        columns, fit = (
            np.zeros((len(misses), len(self.fit.constants))),
            replace(self.fit, readout=None),
        )
        for rows, segments in self._parts if fit.constants else ():
            columns[rows] = fit.columns(segments, (misses - self.defect)[rows])
        return columns

    @torch.enable_grad()
    def backward(
        self, others: Sequence[np.ndarray] = (), *, own: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The misses r, and as rows Jᵀr if it is to be their `own`, and Jᵀ times the `others`."""
        fit, misses = self.fit, self.defect.copy()
        constants = torch.tensor([*fit.constants.values()], dtype=torch.float64)
        leaves = [part.requires_grad_() for part in (constants, *fit.fields.tensors())]
        products = np.zeros((own + len(others), len(self.point)))
        for rows, segments in self._parts:
            named = dict(zip(fit.constants, constants, strict=True))
            found = fit.misses_at(segments, named, leaves[1:])[0]
            misses[rows] += finite(found)
            for at, vector in enumerate([misses] * own + [*others]):
                weights = torch.from_numpy(vector[rows]).to(found)
                slopes = torch.autograd.grad(
                    found,
                    leaves,
                    weights,
                    retain_graph=at + 1 < len(products),
                    materialize_grads=True,
                )
                products[at] += finite(torch.cat([slope.flatten() for slope in slopes]))
        return misses, products


class Illumination:
    """λ = prior variance × JᵀJ / noise variance of one field, by octave and by place.

    The data determine the share λ / (1 + λ). `probes` are Jᵀ times noise of unit variance.
    """

    def __init__(self, member: Field, probes: np.ndarray, noise: float) -> None:
        from scipy.ndimage import gaussian_filter

        self._series = series = member.series
        self._spread = torch.from_numpy(np.sqrt(member.prior_variances))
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
        return (total if transposed else total * self._spread).numpy().ravel()


def _refit_prior(member: Field, precisions: np.ndarray) -> None:
    """By the evidence, were each mode measured on its own with that precision."""
    # The fit has shrunk each mode by about the share that the data determine.
    shares = 1 - 1 / (1 + precisions * member.prior_variances)
    scores = precisions * (member.amplitudes / shares.clip(0.3)) ** 2

    def evidence() -> tuple[float, list[np.ndarray]]:
        left = 1 / (1 + precisions * member.prior_variances)
        slope = (1 - left) * (1 - scores * left)
        return float(np.sum(scores * left - np.log(left))), [slope.sum(axis=0)]

    # Short waves converge last, and would pass for a sign that the field has none.
    choose_priors([member], evidence, keeps_order=True)


class _Round:
    """A stand-in that agrees with the fit at its present point, and the preconditioner there."""

    def __init__(self, fit: Fit, device: torch.device) -> None:
        model, misses = (fit if fit.closure else replace(fit, device=device)).paced()
        [(_, first)] = (part := model.first_part()).parts()
        values = first.initial.new_tensor(part.observations.values / part.observations.scales)[None]
        signal = finite(first.low_pass(values) if first.low_pass else values)
        tolerance = min(root_mean_square(misses), 0.1 * root_mean_square(signal))
        cheap = stand_in(model, first.time_grid, misses, tolerance, holds_modes=False)
        self.misses = misses
        self.gradients = Gradients(cheap, None if cheap is model else misses - cheap.all_misses())
        self.iterations = int(np.clip(_WORK / self.gradients.work, *_ITERATIONS))
        self.lights: list[Illumination] = []
        self._weigh()

    def _weigh(self) -> None:
        self.independent = independent_values(self.misses)
        self.noise = float(self.misses @ self.misses / self.independent) + 1e-30

    def prepare(self) -> np.ndarray:
        """Refits the priors and the preconditioner, and returns Jᵀr and the probes."""
        from scipy.ndimage import gaussian_filter

        gradients, rng = self.gradients, np.random.default_rng(0)
        noise = list(rng.choice([-1.0, 1.0], (_PROBES, len(self.misses))))
        products = gradients.backward(noise)[1]
        parts = [np.stack(part) for part in zip(*map(gradients.split, products), strict=True)]
        self.lights = []
        for member, (_, *drawn) in zip(gradients.fit.fields.members, parts[1:], strict=True):
            shape = member.series.shape
            squares = np.mean(np.square(drawn), axis=0).reshape(-1, *shape)
            effects = gaussian_filter(squares, [0, *[2] * len(shape)]).reshape(len(squares), -1)
            member.scale(float(np.sum(effects * member.prior_variances)), self.misses)
            if member.amplitudes.any():
                is_held = member.series.held_by(gradients.fit.problem.axes)
                _refit_prior(member, effects * is_held / self.noise)
            self.lights.append(Illumination(member, np.stack(drawn), self.noise))
        self._columns = gradients.constants_columns(self.misses)
        norms = np.linalg.norm(self._columns, axis=0).clip(1e-150)
        values, vectors = np.linalg.eigh((self._columns / norms).T @ (self._columns / norms))
        self._whitening = vectors * np.sqrt(self.noise / (values + 1e-6)) / norms[:, None]
        self._whitening[norms <= 1e-150] = 0
        return products

    def root(self, vector: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        constants, *fields = self.gradients.split(vector)
        each = (i.root(f, transposed=transposed) for i, f in zip(self.lights, fields, strict=True))
        whitening = self._whitening.T if transposed else self._whitening
        return np.concatenate([whitening @ constants, *each])

    def precisions(self) -> np.ndarray:
        fit = self.gradients.fit
        each = (np.tile(1 / m.prior_variances, len(m.amplitudes)) for m in fit.fields.members)
        return np.concatenate([np.zeros(len(fit.constants)), *each])

    def descend(self, iterations: int, show: Callable[[np.ndarray], None]) -> None:
        """On the cost of `Prior`, in variables for which its curvature is about 1."""
        from scipy.optimize import minimize

        slope, gradients = self.prepare()[0], self.gradients
        start, precisions = gradients.point, self.precisions()

        def cost(
            point: np.ndarray, misses: np.ndarray, slope: np.ndarray
        ) -> tuple[float, np.ndarray]:
            squares = float(misses @ misses) + 1e-300
            value = self.independent * np.log(squares) + precisions @ point**2
            slope = self.independent * slope / squares + precisions * point
            return value / 2, self.root(slope, transposed=True)

        first = cost(start, self.misses, slope)
        # L-BFGS starts with a step of length 1, which this makes half of Newton's.
        unit = np.linalg.norm(first[1]) / 2 + 1e-300
        best, ticks = (first[0], start), iter(progress(range(iterations + 1), "fitting by L-BFGS"))

        def scaled(vector: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            value, slope = first
            if vector.any():
                next(ticks, None)
                gradients.move(start + self.root(unit * vector))
                try:
                    gradients.stay_stable()
                    misses, [slope] = gradients.backward()
                except BlowUpError:
                    return 1.0, 0 * vector
                value, slope = cost(gradients.point, misses, slope)
                if value < best[0]:
                    best, self.misses = (value, gradients.point), misses
                    show(misses)
            return (value - first[0]) / unit**2, slope / unit

        costs = [0.0]

        def watch(intermediate_result: object) -> None:
            costs.append((best[0] - first[0]) / self.independent)
            # Three steps must gain more than noise does, and a hundredth of all that was gained.
            enough = max(0.5 / self.independent, -0.01 * costs[-1])
            if len(costs) > 4 and costs[-4] - costs[-1] < enough:
                raise StopIteration

        options = {"maxfun": iterations, "maxcor": 20, "ftol": 0, "gtol": 0, "maxls": 6}
        minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", callback=watch, options=options)
        gradients.move(best[1])

    @torch.no_grad()
    def record(self, axes: Sequence[Basis]) -> None:
        """Leaves the uncertainties with the fields, on the grid of those axes."""
        from scipy.ndimage import gaussian_filter

        fields = self.gradients.fit.fields
        self._weigh()
        probes = self.prepare()[1:]
        draws = probes[: 1 if self.iterations < _ITERATIONS[1] else len(probes)]
        errors = [self.gradients.split(self._unrecovered(*draw))[1:] for draw in enumerate(draws)]
        for member, *own in zip(fields.members, *errors, strict=True):
            series = member.series
            values = series.values(
                torch.tensor(np.stack(own)).unflatten(1, (-1, series.size)), axes
            )
            # So few draws tell the variance only as an average over some correlation lengths.
            widths = [
                np.clip(length / axis.spacing, axis.cells / 16, axis.cells / 10)
                for length, axis in zip(member.smoothness.lengths, axes, strict=True)
            ]
            squares = gaussian_filter(values.square().mean(dim=0).numpy(), [0, *widths])
            prior = series.values(torch.from_numpy(member.prior_variances), axes, 2)
            member.variances = torch.from_numpy(squares).minimum(prior)
        fields.linearised = self._linearised()

    def _unrecovered(self, seed: int, probe: np.ndarray) -> np.ndarray:
        """A draw from the posterior: what a fit would miss of fields drawn from the prior.

        Conjugate gradients recover the draw, for as many steps as a round takes. So the result is
        too large, if anything, as the fit itself may have been cut short.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        fit, point, precisions = self.gradients.fit, self.gradients.point, self.precisions()
        about, is_field = Gradients(fit, self.gradients.defect - self.misses), precisions > 0
        small = 1e-4 if fit.dtype == torch.float64 else 0.02

        def curvature(step: np.ndarray) -> np.ndarray:
            scale = small / np.sqrt(np.mean(precisions * step**2) + 1e-300)
            about.move(point + scale * step)
            try:
                slope = about.backward()[1][0]
            finally:
                about.move(point)
            return is_field * slope / scale / self.noise + precisions * step

        def preconditioned(slope: np.ndarray) -> np.ndarray:
            return is_field * self.root(self.root(slope, transposed=True))

        draw = np.random.default_rng(seed).standard_normal(len(point))
        draw = np.divide(draw, np.sqrt(precisions), out=0 * draw, where=is_field)
        right = precisions * draw + is_field * probe / np.sqrt(self.noise) - curvature(draw)
        matrix, inverse = (
            LinearOperator((len(point),) * 2, f, dtype=float) for f in (curvature, preconditioned)
        )
        return draw + cg(matrix, right, rtol=1e-9, maxiter=self.iterations - 2, M=inverse)[0]

    def _linearised(self) -> tuple[Jacobian, np.ndarray]:
        """J and the prior's precision, for the constants and what of the fields can mimic them.

        Each pass adds the fields' steepest way to imitate what is left of each constant's effect.
        """
        gradients, count = self.gradients, len(self._whitening)
        point, misses = gradients.point, gradients.misses() if count else self.misses
        weights = np.sqrt(self.noise * self.precisions())
        # Of a standard deviation of the prior.
        small = 1e-4 if gradients.fit.dtype == torch.float64 else 0.1
        columns, basis, variances = [*self._columns.T], np.zeros((0, len(point))), np.zeros(count)
        while True:
            jacobian = Jacobian(np.reshape(columns, (-1, len(misses))).T)
            precision = np.repeat([0.0, 1.0], [count, len(basis)])
            inverse = jacobian.normal(precision).covariances()[0][:count]
            before, variances = variances, inverse.diagonal()
            if len(basis) >= _MIMICKING_PASSES * count or (variances < 1.05 * before).all():
                return jacobian, precision
            slopes = gradients.backward([*map(jacobian.times, inverse)], own=False)[1]
            for slope in slopes + inverse[:, count:] @ basis * weights:
                # The basis is orthonormal under the prior, whose precision it then leaves at 1.
                slope[:count] = 0
                way = weights * self.root(self.root(slope, transposed=True))
                for _ in range(2):
                    way -= basis @ way @ basis
                basis = np.vstack([basis, way := way / (np.linalg.norm(way) + 1e-300)])
                step = np.divide(way, weights, out=0 * way, where=weights > 0)
                gradients.move(point + step * (size := small * np.sqrt(self.noise)))
                columns.append((gradients.misses() - misses) / size)
                gradients.move(point)


@torch.no_grad()
def descend(fit: Fit, device: torch.device, *, final: bool, is_near: bool = False) -> None:
    """Rounds of L-BFGS, each on a stand-in of its own. A `final` one leaves uncertainties."""
    spent = 0
    for _ in range(_ROUNDS if final and not is_near else 1):
        now = _Round(fit, device)
        before = root_mean_square(now.misses)
        now.descend(now.iterations // (1 + is_near), fit.show)
        spent += (work := now.iterations * now.gradients.work)
        is_stalled = root_mean_square(now.misses) > (1 - _WORTH_A_ROUND) * before
        if is_stalled or spent + work > _ALL_ROUNDS_WORK:
            break
    if final:
        fit.fields.pending = partial(now.record, fit.problem.axes)
