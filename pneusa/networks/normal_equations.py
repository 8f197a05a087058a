"""Linear least squares by way of AᵀA, for columns of very different sizes."""

import torch
from torch import Tensor


def solve_normal(gram: Tensor, right: Tensor, ridge: Tensor | float) -> Tensor:
    """Solves (G + ridge × diag G) x = `right`, whose columns are the right-hand sides.

    G is scaled to a unit diagonal first, so the ridge doesn't depend on the columns' units.
    """
    norms = gram.diagonal().sqrt().clamp(min=1e-150)[:, None]
    scaled = gram / norms / norms.T + (ridge * gram.new_ones(len(gram))).diag()
    return torch.linalg.solve(scaled, right / norms) / norms
