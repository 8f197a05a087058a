"""L-BFGS (Liu and Nocedal, 1989), for unknowns that are too many for a dense Jacobian."""

from collections.abc import Callable

import numpy as np

from pneusa.errors import BlowUpError

_MEMORY, _LINE_SEARCHES = 20, 6


def lbfgs(
    cost: Callable[[np.ndarray], tuple[float, np.ndarray]],
    first: tuple[float, np.ndarray],
    evaluations: int,
    *,
    length: float,
    enough: float = 0.0,
    on_step: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """The best step that it finds.

    Args:
        cost: Its value and gradient after a step from the start, where they are `first`.
        length: That of the first step.
        enough: Three iterations must gain this, and a hundredth of all that was gained.
        on_step: Is called after each evaluation that is the best so far.
    """
    from scipy.optimize import minimize

    best, gains = (first[0], 0 * first[1]), [0.0]

    # SciPy's first step has the length 1.
    def scaled(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, slope = first
        if vector.any():
            try:
                value, slope = cost(length * vector)
            except BlowUpError:
                return 1.0, 0 * vector
            if value < best[0]:
                best = value, length * vector
                on_step()
        return (value - first[0]) / length**2, slope / length

    def stop_if_stalled(intermediate_result: object) -> None:
        gains.append(first[0] - best[0])
        if len(gains) > 4 and gains[-1] - gains[-4] < max(enough, 0.01 * gains[-1]):
            raise StopIteration

    options = {"maxfun": evaluations, "maxcor": _MEMORY, "maxls": _LINE_SEARCHES, "ftol": 0}
    how = {"jac": True, "method": "L-BFGS-B", "callback": stop_if_stalled}
    minimize(scaled, best[1], options=options | {"gtol": 0}, **how)
    return best[1]
