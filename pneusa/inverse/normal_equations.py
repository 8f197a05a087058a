"""The normal equations (JᵀJ + P) x = b, for a Jacobian J and a prior's diagonal precision P."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


class Jacobian:
    """J, a row for each value. After the `shared` parameters, each group of rows has its `own`.

    An experiment's initial state moves only that experiment's values, so JᵀJ is an arrow of
    blocks. It is solved through its Schur complement, at a cost that is linear in the groups.
    """

    def __init__(
        self,
        shared: np.ndarray,
        own: np.ndarray | None = None,
        groups: np.ndarray | None = None,
        count: int = 1,
    ) -> None:
        self._shared = torch.from_numpy(shared)
        self._own = self._shared[:, :0] if own is None else torch.from_numpy(own)
        self._rows: list[slice | Tensor] = [slice(None)] * count
        if groups is not None and count > 1:
            self._rows = [_as_index(np.flatnonzero(groups == group)) for group in range(count)]
        self._corner = self._shared.T @ self._shared
        blocks = [(self._shared[rows], self._own[rows]) for rows in self._rows]
        self._edges = torch.stack([block.T @ common for common, block in blocks])
        self._blocks = torch.stack([block.T @ block for _, block in blocks])

    @property
    def diagonal(self) -> np.ndarray:
        """That of JᵀJ."""
        return _joined(self._corner.diagonal(), self._blocks.diagonal(0, 1, 2))

    def times(self, step: np.ndarray) -> np.ndarray:
        """Here and below, a vector may be a stack of them, along its first dimensions."""
        common, each = self._parts(step)
        result = common @ self._shared.T
        for rows, own in zip(self._rows, each.unbind(-2), strict=True):
            result[..., rows] += own @ self._own[rows].T
        return result.numpy()

    def transposed(self, residuals: np.ndarray) -> np.ndarray:
        vector = torch.from_numpy(residuals)
        each = torch.stack([vector[..., rows] @ self._own[rows] for rows in self._rows], -2)
        return _joined(vector @ self._shared, each)

    def normal(self, precision: np.ndarray, ridge: float = 1e-13) -> "Normal":
        """JᵀJ + diag(precision), with its diagonal raised by the share `ridge`."""
        norms = np.sqrt(self.diagonal + precision).clip(1e-100)
        (common, each), added = self._parts(norms), self._parts(precision / norms**2 + ridge)
        corner = self._corner / common / common[:, None] + added[0].diag()
        blocks = self._blocks / each[:, None] / each[..., None] + added[1].diag_embed()
        return Normal(corner, self._edges / each[..., None] / common, blocks, norms)

    def _parts(self, vector: np.ndarray) -> tuple[Tensor, Tensor]:
        return _parts(vector, self._edges)


class Normal:
    """The normal equations, scaled to a unit diagonal so that no unit matters."""

    def __init__(self, corner: Tensor, edges: Tensor, blocks: Tensor, norms: np.ndarray) -> None:
        self._inverses, self._norms = _inverse(blocks), norms
        self._reach = self._inverses @ edges
        self._schur = _inverse(corner - (edges.mT @ self._reach).sum(dim=0))

    def solve(self, right: np.ndarray) -> np.ndarray:
        common, each = _parts(right / self._norms, self._reach)
        common = (common - each.flatten(-2) @ self._reach.flatten(0, 1)) @ self._schur
        moved = (common @ self._reach.flatten(0, 1).T).reshape(each.shape)
        each = torch.einsum("gij,...gj->...gi", self._inverses, each) - moved
        return _joined(common, each) / self._norms

    def log_determinant(self) -> float:
        inverses = (torch.linalg.slogdet(part)[1].sum() for part in (self._inverses, self._schur))
        return float(2 * np.log(self._norms).sum() - sum(inverses))

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal blocks of the inverse: the shared one, and each group's own."""
        common, each = _parts(self._norms, self._reach)
        own = self._inverses + self._reach @ self._schur @ self._reach.mT
        shared = self._schur / common / common[:, None]
        return shared.numpy(), (own / each[:, None] / each[..., None]).numpy()

    def variances(self) -> np.ndarray:
        """The diagonal of the inverse."""
        shared, own = self.covariances()
        return np.append(shared.diagonal(), own.diagonal(0, 1, 2))


@dataclass(frozen=True)
class Diagonal:
    """JᵀJ as if each unknown were measured on its own, and the normal equations of that."""

    diagonal: np.ndarray

    def normal(self, precision: np.ndarray) -> "Diagonal":
        return Diagonal((self.diagonal + precision).clip(1e-200))

    def solve(self, right: np.ndarray) -> np.ndarray:
        return right / self.diagonal

    def log_determinant(self) -> float:
        return float(np.log(self.diagonal).sum())

    def variances(self) -> np.ndarray:
        return 1 / self.diagonal


def _inverse(matrices: Tensor) -> Tensor:
    """Of symmetric matrices, which rounding may have left short of positive."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    if not failed.any():
        return torch.cholesky_inverse(factor)
    values, vectors = torch.linalg.eigh(matrices)
    return vectors / values.clamp(min=1e-13)[..., None, :] @ vectors.mT


def _parts(vector: np.ndarray, edges: Tensor) -> tuple[Tensor, Tensor]:
    groups, own, shared = edges.shape
    common, rest = (torch.tensor(part) for part in np.split(vector, [shared], axis=-1))
    return common, rest.reshape(*vector.shape[:-1], groups, own)


def _joined(common: Tensor, each: Tensor) -> np.ndarray:
    return torch.cat([common, each.flatten(-2)], -1).numpy()


def _as_index(rows: np.ndarray) -> slice | Tensor:
    """A slice where it can be, which copies nothing."""
    is_run = len(rows) and rows[-1] - rows[0] + 1 == len(rows)
    return slice(rows[0], rows[-1] + 1) if is_run else torch.from_numpy(rows)
