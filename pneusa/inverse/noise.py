"""What the residuals of a fit say of its noise."""

import numpy as np

_LARGEST_AUTOCORRELATION, _FEWEST_INDEPENDENT = 0.98, 10


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def ranks(values: np.ndarray) -> np.ndarray:
    """Each one's place among the distinct values, or among the distinct columns."""
    if values.ndim == 1:
        return np.unique(values, return_inverse=True)[1]
    codes = np.zeros(values.shape[1], int)
    for row in values:
        codes = ranks(codes * (own := ranks(row)).max(initial=0) + codes + own)
    return codes


def autocorrelation(residuals: np.ndarray) -> float:
    """ρ at lag 1: high if the model is wrong, and 0 for white noise."""
    return float(np.clip(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300), 0, 1))


def model_error(residuals: np.ndarray) -> float:
    """The size of the residuals without their white noise."""
    return root_mean_square(residuals) * autocorrelation(residuals) ** 0.5


def effective_size(residuals: np.ndarray) -> float:
    """The effective sample size of a first-order autoregression, n (1 − ρ) / (1 + ρ)."""
    count, rho = len(residuals), min(autocorrelation(residuals), _LARGEST_AUTOCORRELATION)
    return max(count * (1 - rho) / (1 + rho), min(count, _FEWEST_INDEPENDENT))
