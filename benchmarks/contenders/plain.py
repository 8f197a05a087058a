"""The paper's recipe written straightforwardly: TorchDyn's RK4, and autograd through it all."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import linear

from benchmarks.contenders.plain_equations import EQUATIONS
from benchmarks.tasks import Task, Trial, scored_by_series

# The time and the coefficients of the state, to the coefficients of each target's rate.
Network = Callable[[Tensor, Tensor], Tensor]


class PlainSolver:
    def __init__(self, task: Task, dtype: torch.dtype) -> None:
        from torchdyn.numerics import odeint

        self._odeint, self.step = odeint, task.interval
        self.equation = EQUATIONS[task.name](task.data.problem, dtype)
        self.times = torch.tensor(task.data.problem.times, dtype=dtype)

    def background(self) -> Tensor:
        """Shaped (time, field, *modes)."""
        rate, h = self.equation.background_rate, self.step
        states = [self.equation.kept * self.equation.initial]
        for _ in pairwise(self.times):
            state = states[-1]
            k1 = rate(state)
            k2 = rate(state + h / 2 * k1)
            k3 = rate(state + h / 2 * k2)
            k4 = rate(state + h * k3)
            states.append(state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
        return torch.stack(states)

    def perturbation(self, background: Tensor, closure: Network | None = None) -> Tensor:
        def rate(t: Tensor, state: Tensor) -> Tensor:
            position = float(t) / self.step
            left = min(int(position), len(background) - 2)
            base = torch.lerp(background[left], background[left + 1], position - left)
            rates = self.equation.perturbation_rate(base, state)
            if closure:
                rates[self.equation.targets] += closure(t, state)
            return rates

        initial = self.equation.initial - background[0]
        return self._odeint(rate, initial, self.times, solver="rk4")[1]

    @torch.no_grad()
    def structured(self) -> Tensor:
        """Shaped (field, time, sample, *space), as ours is."""
        background = self.background()
        fields = self.equation.synthesise(background + self.perturbation(background))
        return fields.transpose(0, 1).unsqueeze(2)

    def loss(self, background: Tensor, closure: Network) -> Tensor:
        states = self.perturbation(background, closure).transpose(0, 1)
        wanted = self.equation.remainder(background.transpose(0, 1), states)
        return (self.equation.synthesise(closure(self.times, states)) - wanted).square().mean()


def plain_network(task: str, weights: Sequence[Tensor], epsilon: float) -> Network:
    """ε times the paper's network, with `weights` in the order of our module's parameters."""

    def perceptron(t: Tensor, state: Tensor) -> Tensor:
        hidden = torch.cat([*state, t.reshape(*state.shape[1:-1], 1)], dim=-1)
        hidden = linear(linear(hidden, *weights[:2]).relu(), *weights[2:4]).relu()
        return epsilon * linear(hidden, *weights[4:])[None]

    def branch(joined: Tensor, columns: Tensor, rows: Tensor, *later: Tensor) -> Tensor:
        output = columns @ linear(joined, rows)
        return branch(output.relu(), *later) if later else output

    def two_branches(t: Tensor, state: Tensor) -> Tensor:
        clock = t.reshape(*state.shape[1:-2], 1, 1).expand(*state.shape[1:-1], 1)
        joined = torch.cat([*state, clock], dim=-1)
        halves = weights[: len(weights) // 2], weights[len(weights) // 2 :]
        return epsilon * torch.stack([branch(joined, *half) for half in halves])

    def one_branch(t: Tensor, state: Tensor) -> Tensor:
        return epsilon * branch(state[0], *weights)[None]

    return {"klein_gordon": perceptron, "burgers": two_branches, "wave": one_branch}[task]


def prepare(task: Task, dtype: torch.dtype) -> Trial:
    solver, problem = PlainSolver(task, dtype), task.data.problem
    return Trial(solver.structured, lambda states: scored_by_series(task, problem, states))
