"""A field that is given at scattered nodes, on a problem's grid."""

from collections.abc import Mapping, Sequence

import numpy as np

from pneusa.errors import warn
from pneusa.io.query import Query
from pneusa.problem.interpolation import GriddedField
from pneusa.spaces.bases import Basis


def from_mesh(
    query: Query,
    values: np.ndarray,
    where: Mapping[str, np.ndarray],
    axes: Sequence[Basis],
    *,
    smooth: bool,
) -> GriddedField:
    """A field at scattered nodes, carried to the problem's grid and its walls."""
    samples, *columns = (np.broadcast_to(p, values.shape).ravel() for p in where.values())
    values, nodes = values.ravel(), np.stack(columns, axis=1)
    if not np.isfinite(values).all():
        raise query.error("has NaN, infinite or missing values. Expected a number at every node.")
    vectors = [a.coordinates[a.within] for a in (axis.for_coefficients() for axis in axes)]
    targets = np.stack(np.meshgrid(*vectors, indexing="ij"), axis=-1).reshape(-1, len(axes))
    states = [
        _interpolated(query, nodes[samples == s], values[samples == s], targets, smooth=smooth)
        for s in np.unique(samples)
    ]
    return GriddedField(np.reshape(states, (-1, *map(len, vectors))), tuple(vectors))


def _interpolated(
    query: Query, nodes: np.ndarray, values: np.ndarray, targets: np.ndarray, *, smooth: bool
) -> np.ndarray:
    """Linear, which can't overshoot; or if `smooth`, by quintic radial basis functions."""
    from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
    from scipy.spatial import KDTree, QhullError

    start, stop = np.array(list(query.ranges.values())).T
    lengths = stop - start
    # Rounding joins the copies of a node that two domains of a mesh share.
    _, first, copies = np.unique(
        ((nodes - start) / lengths).round(9), axis=0, return_index=True, return_inverse=True
    )
    copies = copies.ravel()
    if (clashes := np.abs(values - values[first][copies]) > 1e-6 * np.abs(values).max()).any():
        row = clashes.argmax()
        point = dict(zip(query.axes, nodes[row], strict=True))
        raise query.repeated((copies == copies[row]).sum(), point)
    nodes, values, targets = (
        (nodes[first] - start) / lengths,
        values[first],
        (targets - start) / lengths,
    )
    distances, nearest = KDTree(nodes).query(targets)
    try:
        linear = LinearNDInterpolator(nodes, values)(targets)
    except QhullError:
        linear = np.full(len(targets), np.nan)
    outside, spacing = np.isnan(linear), len(nodes) ** (-1 / len(lengths))
    if spacing > 0.25 or outside.all() or (distances[outside] > min(3 * spacing, 0.25)).any():
        raise query.error(
            f"has {len(nodes)} scattered points, which don't cover the domain. Give a mesh of all "
            "of it, or change the axes' ranges or `coords`."
        )
    linear = np.where(outside, values[nearest], linear)
    if not smooth:
        return linear
    # Meshes are usually even in the domain's own proportions.
    shape, neighbours = lengths / lengths.max(), None if len(nodes) <= 2000 else 25 * len(lengths)
    try:
        result = RBFInterpolator(nodes * shape, values, neighbours, kernel="quintic")(
            targets * shape
        )
    except np.linalg.LinAlgError:
        warn(f"{query.subject} has a mesh so stretched that it is interpolated only linearly.")
        return linear
    spread = np.abs(values - values[0]).max()
    # The mean square, since thin triangles on the boundary spoil the linear values there.
    doubt = np.sqrt(np.mean(np.abs(result - linear)[~outside] ** 2))
    if spread and doubt > 0.01 * spread:
        warn(
            f"{query.subject} has a mesh too coarse for its values: between the nodes they are "
            f"uncertain by {doubt / spread:.0%}. Export it on a finer mesh or on a grid."
        )
    return result
