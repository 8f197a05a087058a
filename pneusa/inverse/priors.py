"""Gaussian priors: on the modes of a field, and on the vector of all unknowns."""

from dataclasses import dataclass

import numpy as np

from pneusa.inverse.series import Series


@dataclass(frozen=True)
class Matern:
    """The variance of a mode falls as (1 + |k ℓ|² / 2ν)^−(ν + d/2).

    See Rasmussen and Williams, Gaussian Processes for Machine Learning, Eq. 4.15.

    Attributes:
        strength: The standard deviation of the sum of all modes.
        lengths: ℓ, along each axis.
        roughness: 1/ν.
    """

    strength: float
    lengths: tuple[float, ...]
    roughness: float = 0.5

    def variances(self, series: Series) -> np.ndarray:
        squares = np.square(self.lengths) @ series.wavenumbers**2
        power = 1 / self.roughness + len(self.lengths) / 2
        logs = -power * np.log1p(self.roughness * squares / 2)
        shares = np.exp((logs - logs.max()).clip(-40))
        return self.strength**2 * shares / shares.sum()

    @property
    def logs(self) -> np.ndarray:
        return np.log([self.strength, *self.lengths, self.roughness])

    @classmethod
    def of_logs(cls, logs: np.ndarray) -> "Matern":
        strength, *lengths, roughness = np.exp(logs).tolist()
        return cls(strength, tuple(lengths), roughness)

    def hyperprior(self, series: Series) -> float:
        """Minus twice the log of a prior on these parameters, which matters where data are weak.

        It leaves the lengths equal and near a sixth of the domain. It keeps the strength from
        falling further than the data demand, which would claim certainty.
        """
        lengths, sizes = np.log(self.lengths), np.log([axis.length / 6 for axis in series.axes])
        unlike = 3 * np.log1p(lengths.var() / 0.01)
        return float(np.sum((lengths - sizes) ** 2) / 2 + unlike - np.log(self.strength))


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
