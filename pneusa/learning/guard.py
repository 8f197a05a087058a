"""Finishes a trained closure and decides whether to keep it, by the equation's residual alone."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from math import inf

from pneusa.errors import BlowUpError
from pneusa.learning.fit_points import fit_points
from pneusa.learning.residual_loss import ResidualLoss
from pneusa.networks import LocalClosure
from pneusa.problem.discretisation import Trajectory

_ROUNDS = 4


@dataclass(frozen=True)
class Verdict:
    epsilon: float
    # The residual with the closure over that without, on the training state where it is worst.
    residual_ratio: float

    @property
    def helps(self) -> bool:
        return self.residual_ratio < 1

    @property
    def reason(self) -> str:
        if self.residual_ratio == inf:
            return "its rollout blew up in the training window"
        times = f"{self.residual_ratio:.2g} times"
        return f"the equation's residual in the training window is {times} that of ε=0"


class Guard:
    def __init__(self, loss: ResidualLoss) -> None:
        self.loss = loss

    def choose(self, candidates: Sequence[float]) -> Verdict:
        verdicts = (self._try(epsilon)[0] for epsilon in candidates)
        return min(verdicts, key=lambda verdict: verdict.residual_ratio)

    def solve_readout(self, closure: LocalClosure, trajectory: Trajectory) -> Verdict:
        """Alternates least squares with a new rollout, for as long as that pays."""
        epsilon = self.loss.closure.weight
        best, weights = Verdict(epsilon, inf), deepcopy(closure.state_dict())
        for _ in range(_ROUNDS):
            closure.solve_readout(*fit_points(self.loss, trajectory))
            verdict, rolled_out = self._try(epsilon)
            halved = verdict.residual_ratio < best.residual_ratio / 2
            if verdict.residual_ratio < best.residual_ratio:
                best, weights = verdict, deepcopy(closure.state_dict())
            if rolled_out is None or not halved or best.residual_ratio < 1e-4:
                break
            trajectory = rolled_out
        closure.load_state_dict(weights)
        return best if best.helps else self.choose([epsilon])

    def _try(self, epsilon: float) -> tuple[Verdict, Trajectory | None]:
        try:
            trajectory = self.loss.trajectory(epsilon)
        except BlowUpError:
            return Verdict(epsilon, inf), None
        residual, baseline = self.loss.residual(trajectory, epsilon), self.loss.baseline
        ratios = (residual / baseline).where(residual != baseline, 1.0)
        return Verdict(epsilon, float(ratios.nan_to_num(inf, inf).max())), trajectory
