"""Gaussian priors: on the modes of a field, and on the vector of all unknowns."""

from dataclasses import dataclass, replace

import numpy as np

from pneusa.inverse.series import Series


@dataclass(frozen=True)
class Matern:
    """The variance of a mode falls as (1 + |k ℓ|² / 2ν)^−(ν + d/2).

    See Rasmussen and Williams, Gaussian Processes for Machine Learning, Eq. 4.15.

    Attributes:
        strength: The standard deviation of the sum of all modes.
        lengths: ℓ, along each axis.
        roughness: 1/ν, which stays within the `roughnesses`: by default from nearly a Gaussian
            covariance to an exponential one.
    """

    strength: float
    lengths: tuple[float, ...]
    roughness: float = 0.5
    roughnesses: tuple[float, float] = (0.02, 2.0)
    # The likeliest length as a share of the domain, and the variance of its logarithm.
    _TYPICAL, _SPREAD = 1 / 6, 2.0

    def variances(self, series: Series) -> np.ndarray:
        squares = np.square(self.lengths) @ series.wavenumbers**2
        power = 1 / self.roughness + len(self.lengths) / 2
        logs = -power * np.log1p(self.roughness * squares / 2)
        shares = np.exp((logs - logs.max()).clip(-40))
        return self.strength**2 * shares / shares.sum()

    @property
    def logs(self) -> np.ndarray:
        return np.log([self.strength, *self.lengths, self.roughness])

    def of_logs(self, logs: np.ndarray) -> "Matern":
        strength, *lengths, roughness = np.exp(logs).tolist()
        return replace(self, strength=strength, lengths=tuple(lengths), roughness=roughness)

    def hyperprior(self, series: Series) -> float:
        """Minus twice the log of a prior on these parameters, which matters where data are weak.

        It leaves the lengths equal and near a typical share of the domain. It keeps the strength
        from falling further than the data demand, which would claim certainty.
        """
        lengths = np.log(self.lengths)
        sizes = np.log([self._TYPICAL * axis.length for axis in series.axes])
        unlike = 3 * np.log1p(lengths.var() / 0.01)
        return float(np.sum((lengths - sizes) ** 2) / self._SPREAD + unlike - np.log(self.strength))


@dataclass(frozen=True)
class SmoothMatern(Matern):
    """For a function, which unlike a medium is smooth unless the data insist.

    Attributes:
        size: Its start's, which the strength exceeds only if the data insist too. Two functions in
            a product could otherwise trade a factor without end.
    """

    size: float = np.inf
    _TYPICAL, _SPREAD = 1 / 4, 1 / 4

    def hyperprior(self, series: Series) -> float:
        excess = float(np.log(max(self.strength / self.size, 1)))
        return super().hyperprior(series) + excess**2 / self._SPREAD


@dataclass(frozen=True)
class WhiteBand(Matern):
    """White noise, of which only the modes with k ℓ ≤ 1 along each axis are left."""

    def holds(self, series: Series) -> np.ndarray:
        return (series.wavenumbers * np.array(self.lengths)[:, None] <= 1 + 1e-9).all(axis=0)

    def variances(self, series: Series) -> np.ndarray:
        shares = np.where(self.holds(series), 1.0, 1e-12)
        return self.strength**2 * shares / shares.sum()


@dataclass(frozen=True)
class Gaussians:
    """Independent ones within bounds, beside noise whose size is that of the residuals.

    Attributes:
        width: Infinite for an unknown that the data alone decide.
        effective: How many independent values the residuals count for. Those that come from a
            model's error are correlated, and outweigh a prior less than their number.
        least: The variance of a residual that is known beforehand.
    """

    centre: np.ndarray
    width: np.ndarray
    low: np.ndarray
    high: np.ndarray
    effective: float
    least: float = 0.0

    def noise(self, residuals: np.ndarray) -> float:
        """The variance of white noise that would leave the unknowns as uncertain."""
        return max(float(residuals @ residuals / self.effective), self.least) + 1e-60

    def precision(self, residuals: np.ndarray) -> np.ndarray:
        """What is added to the diagonal of JᵀJ."""
        return self.noise(residuals) / self.width**2

    def cost(self, point: np.ndarray, residuals: np.ndarray) -> float:
        """Minus twice the log posterior, per independent value, at the likeliest noise."""
        penalty = np.sum(((point - self.centre) / self.width) ** 2)
        mean = float(np.mean(residuals**2)) + 1e-30
        variance = max(mean, self.least * self.effective / len(residuals))
        return float(np.log(variance) + mean / variance + penalty / self.effective)
