"""The plain words for a comparison of errors, in a run's summary and in its report."""

from collections.abc import Mapping

# Errors closer than this ratio count as equal.
_TIE = 0.99


def closure_verdict(gains: Mapping[str, float]) -> str:
    """From G in each window."""
    if worse := [window for window, gain in gains.items() if gain < _TIE]:
        return f"The closure made things worse than none in these windows: {', '.join(worse)}."
    effect = "helped" if gains["all"] > 1 / _TIE else "changed nothing"
    return f"The closure {effect}: G = {gains['all']:.3g} over the whole run."


def direct_verdict(direct: float, own: float, *, is_faster: bool) -> list[str]:
    """A sentence if the direct solve had the smaller error."""
    ending = ", and in less time." if is_faster else "."
    return [f"The direct solve did better: {direct:.2e} against {own:.2e}{ending}"] * (
        direct < _TIE * own
    )
