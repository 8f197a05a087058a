"""The subsets of a matrix's columns that fit a vector best, by a beam search in both directions."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

Subset = tuple[int, ...]

# A column is in the span of others if this little of its unit length is left.
_DEPENDENT = 1e-9


def best_subsets(
    factor: np.ndarray,
    forced: Subset,
    allowed: Collection[int],
    largest: int,
    seeds: Iterable[Subset] = (),
    width: int = 24,
) -> dict[Subset, float]:
    """The least |R w|² of the best few subsets of each size, where w₀ = 1 and `forced` are free."""
    columns = _unit(factor)
    target = factor[:, 0]
    if forced:
        vectors, sizes, _ = np.linalg.svd(columns[:, forced], full_matrices=False)
        basis = vectors[:, sizes > _DEPENDENT]
        columns, target = (a - basis @ (basis.T @ a) for a in (columns, target))
    is_allowed = np.isin(np.arange(factor.shape[1]), list(allowed))
    found: list[dict[Subset, float]] = [{} for _ in range(largest + 1)]
    found[0][()] = float(target @ target)
    extended, shortened = set[Subset](), set[Subset]()

    def beam(size: int, done: set[Subset]) -> list[Subset]:
        fresh = [
            s for s in sorted(found[size], key=found[size].__getitem__)[:width] if s not in done
        ]
        done.update(fresh)
        return fresh

    def decomposed(subsets: list[Subset]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        q, r = np.linalg.qr(columns.T[np.array(subsets, int)].mT)
        return q, r, target - (q @ (target @ q)[..., None])[..., 0]

    for seed in seeds:
        if len(seed) <= largest:
            found[len(seed)][seed] = float(np.sum(decomposed([seed])[2] ** 2))
    for _ in range(2):
        for size in range(largest):
            if subsets := beam(size, extended):
                q, _, left = decomposed(subsets)
                lengths = np.sum((columns - q @ (q.mT @ columns)) ** 2, axis=1)
                gains = (left @ columns) ** 2 / np.maximum(lengths, _DEPENDENT**2)
                misfits = np.maximum(np.sum(left**2, axis=1, keepdims=True) - gains, 0)
                misfits[~(is_allowed & (lengths > _DEPENDENT**2))] = np.inf
                for flat in np.argsort(misfits, axis=None)[: 4 * width].tolist():
                    row, column = divmod(flat, len(is_allowed))
                    if misfits[row, column] < np.inf:
                        longer = tuple(sorted((*subsets[row], column)))
                        found[size + 1].setdefault(longer, misfits[row, column])
        for size in range(largest, 1, -1):
            if subsets := beam(size, shortened):
                q, r, left = decomposed(subsets)
                inverse = np.linalg.pinv(r)
                losses = (inverse @ (target @ q)[..., None])[..., 0] ** 2 / np.sum(
                    inverse**2, axis=2
                )
                for subset, own in zip(
                    subsets, np.sum(left**2, axis=1)[:, None] + losses, strict=True
                ):
                    for at, misfit in enumerate(own.tolist()):
                        found[size - 1].setdefault(subset[:at] + subset[at + 1 :], misfit)
    return {s: float(own[s]) for own in found for s in sorted(own, key=own.__getitem__)[:width]}


def least_squares(factor: np.ndarray, free: Sequence[int]) -> np.ndarray:
    """The w with w₀ = 1 that minimises |R w|, and is zero outside of `free`."""
    weights, chosen = np.eye(factor.shape[1])[0], factor[:, list(free)]
    solution = np.linalg.lstsq(_unit(chosen), -factor[:, 0], rcond=_DEPENDENT)[0]
    weights[list(free)] = solution / column_lengths(chosen)
    return weights


def column_lengths(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1)


def _unit(matrix: np.ndarray) -> np.ndarray:
    return matrix / column_lengths(matrix)
