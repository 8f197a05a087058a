"""One-step methods for ∂t y = L y + N(y, t)."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pneusa.errors import InputError
from pneusa.spaces.bases import Map
from pneusa.spaces.pencils import times_matrices
from pneusa.stepping import phi as functions
from pneusa.stepping.phi import EXPM1, phi

# Whatever a right-hand side needs that depends on time alone, at one time.
Drive = tuple[Tensor, ...]
Rate = Callable[[Tensor, Drive], Tensor]


class LinearOperator(NamedTuple):
    """The stiff part L y = synthesise(symbol · analyse(y)), in a basis where it is block diagonal.

    Attributes:
        symbol: A number for each coefficient or, if `coupled`, matrices in the last two dimensions.
    """

    analyse: Map
    synthesise: Map
    symbol: Tensor
    coupled: bool


# Makes L when it is asked for.
Stiff = Callable[[], LinearOperator]


class Integrator(ABC):
    """A one-step method. `prepare` is called once for each length of step."""

    name: str
    # The fractions of a step at which `step` takes a drive.
    stages: tuple[float, ...] = (0.0, 0.5, 1.0)
    # Whether it integrates L exactly. Its state is then coefficients, and its rate N alone.
    exponential = False
    # Whether it is for u_tt = F. Its state is then every u before every u_t, and its rate F alone.
    second_order = False
    # It is stable wherever |step × eigenvalue| is below this, for its explicit terms.
    radius = 2.6
    # Whether its weights are a tuple of tensors, so that one recorded step serves every length.
    recordable = True
    # Whether its rate is a `SplitRate`, whose L need only come close. Its state is grid values.
    splits = False
    # Whether its rate is an `ImplicitRate`, so that no term limits its step.
    implicit = False
    # Whether it only starts Adams's steps, and takes those that don't suit them.
    multistep = False

    @property
    def reliable(self) -> "Integrator":
        """What stands in for it in backgrounds and in choosing steps."""
        return self

    @abstractmethod
    def prepare(self, h: float, linear: Stiff, like: Tensor) -> Any:
        """The weights of a step of length `h`, for states such as `like`."""

    @abstractmethod
    def step(self, rate: Rate, state: Tensor, weights: Any, drives: Sequence[Drive]) -> Tensor:
        """The state one step later."""


class RK4(Integrator):
    """The classical Runge–Kutta method: y + h (k₁ + 2 k₂ + 2 k₃ + k₄) / 6."""

    name = "rk4"

    def prepare(self, h: float, linear: Stiff, like: Tensor) -> tuple[Tensor]:
        return (like.new_full((), h),)

    def step(
        self, rate: Rate, state: Tensor, weights: tuple[Tensor], drives: Sequence[Drive]
    ) -> Tensor:
        (h,), (start, middle, end) = weights, drives
        k1 = rate(state, start)
        k2 = rate(torch.addcmul(state, k1, h, value=1 / 2), middle)
        k3 = rate(torch.addcmul(state, k2, h, value=1 / 2), middle)
        k4 = rate(torch.addcmul(state, k3, h), end)
        return torch.addcmul(state, (k1 + k4).add_(k2, alpha=2).add_(k3, alpha=2), h, value=1 / 6)


class RKN4(Integrator):
    """A Runge–Kutta–Nyström method of order four in three stages, for u_tt = F(u, t):

        kᵢ = F(u + cᵢ h u_t + h² Σ aᵢⱼ kⱼ, t + cᵢ h)
        u′ = u + h u_t + h² Σ bᵢ (1 − cᵢ) kᵢ          u_t′ = u_t + h Σ bᵢ kᵢ

    The conditions of order leave c₁ and c₂ free, and these about maximise the stable step. On an
    oscillation it is stable up to ω h = 3.94 and errs by (ω h)⁵ / 1780, against RK4's 2.83 and 120.
    A closure may read u_t, so with `velocities` each stage has an estimate of it, of order two.
    """

    name, second_order, radius = "rkn4", True, 3.7
    stages = (2 / 15, 1 / 2, 13 / 15)
    _A = ((), (77 / 552,), (44 / 225, 77 / 450))
    _B = (75 / 242, 46 / 121, 75 / 242)

    def __init__(self, *, velocities: bool = False) -> None:
        self._velocities = velocities

    def prepare(self, h: float, linear: Stiff, like: Tensor) -> tuple[Tensor, ...]:
        return like.new_full((), h), like.new_full((), h * h)

    def step(self, rate: Rate, state: Tensor, weights: Any, drives: Sequence[Drive]) -> Tensor:
        (h, square), (u, v), forces = weights, state.chunk(2), list[Tensor]()

        def moved(c: float, row: Iterable[float]) -> Tensor:
            total = torch.addcmul(u, v, h, value=c)
            for a, force in zip(row, forces, strict=True):
                total = torch.addcmul(total, force, square, value=a)
            return total

        for c, row, drive in zip(self.stages, self._A, drives, strict=True):
            stage = moved(c, row)
            if self._velocities:
                speed = torch.addcmul(v, forces[-1], h, value=len(forces) / 2) if forces else v
                stage = torch.cat([stage, speed])
            forces.append(rate(stage, drive))
        u = moved(1, [b * (1 - c) for b, c in zip(self._B, self.stages, strict=True)])
        for b, force in zip(self._B, forces, strict=True):
            v = torch.addcmul(v, force, h, value=b)
        return torch.cat([u, v])


class ETDRK4(Integrator):
    """Exponential time differencing of fourth order (Cox and Matthews, 2002, Eqs. 26 to 29).

    With z = h L, φ₁ = (eᶻ − 1)/z, φ₂ = (φ₁ − 1)/z and φ₃ = (φ₂ − ½)/z:

        a = e^(z/2) y + (h/2) φ₁(z/2) N(y)          b likewise, from N(a)
        c = e^(z/2) a + (h/2) φ₁(z/2) (2 N(b) − N(y))
        y′ = eᶻ y + h [(φ₁ − 3φ₂ + 4φ₃) N(y) + (2φ₂ − 4φ₃)(N(a) + N(b)) + (4φ₃ − φ₂) N(c)]
    """

    name, exponential = "etdrk4", True
    _DECAYS = (phi(0, 0.5), EXPM1)
    _GAINS = (
        phi(1, 0.5) / 2,
        phi(1) - 3 * phi(2) + 4 * phi(3),
        2 * phi(2) - 4 * phi(3),
        4 * phi(3) - phi(2),
    )

    def __init__(self, forced: Sequence[int] = ()) -> None:
        """Where L couples the fields, N has rows only for the `forced` ones."""
        self._forced = list(forced)

    def prepare(self, h: float, linear: Stiff, like: Tensor) -> tuple[Tensor, ...]:
        *_, symbol, coupled = linear()
        sums = [*self._DECAYS, *(h * gain for gain in self._GAINS)]
        dtype = like.dtype if symbol.is_complex() else like.dtype.to_real()
        found = functions.weights(sums, h, symbol, dtype, matrices=coupled)
        if not coupled:
            return found.unbind()
        decays, gains = found.movedim((-2, -1), (1, 2)).split([2, 4])
        # One column multiplies by broadcasting, with no sum.
        return *decays.contiguous(), *gains[:, :, self._forced].squeeze(2).contiguous()

    def step(self, rate: Rate, state: Tensor, weights: Any, drives: Sequence[Drive]) -> Tensor:
        (half_decay, decay, half_gain, first, inner, last), (start, middle, end) = weights, drives
        times = _product if decay.dim() > state.dim() else torch.mul
        add_times = _add_product if first.dim() > state.dim() else torch.addcmul
        decayed = times(half_decay, state)
        n1 = rate(state, start)
        a = add_times(decayed, half_gain, n1)
        n2 = rate(a, middle)
        n3 = rate(add_times(decayed, half_gain, n2), middle)
        # lerp(n1, n3, 2) is 2 n3 - n1 in one operation.
        n4 = rate(add_times(times(half_decay, a), half_gain, torch.lerp(n1, n3, 2)), end)
        change = add_times(times(decay, state), first, n1)
        return state + add_times(add_times(change, inner, n2 + n3), last, n4)


class AdamsStarter(ETDRK4):
    """What the name `adams` stands for; see `pneusa.solvers.multistep`."""

    name, multistep = "adams", True


def _product(matrix: Tensor, state: Tensor) -> Tensor:
    (column, field), *others = zip(matrix.unbind(1), state.unbind(), strict=True)
    return _accumulate(column * field, others)


def _add_product(total: Tensor, matrix: Tensor, state: Tensor) -> Tensor:
    return _accumulate(total, zip(matrix.unbind(1), state.unbind(), strict=True))


def _accumulate(total: Tensor, pairs: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    for column, field in pairs:
        total = torch.addcmul(total, column, field)
    return total


class SplitRate(NamedTuple):
    """The whole rate F, and an L that is close to the stiff part of its Jacobian."""

    whole: Rate
    linear: LinearOperator


class ExpRK4(Integrator):
    """Hochbruck and Ostermann's (2005) exponential Runge–Kutta method, of stiff order four.

    Unlike ETDRK4, it keeps its order where N doesn't meet the walls' conditions. Each stage is

        Yᵢ = y + cᵢ h φ₁(cᵢ z) F(y) + h Σ aᵢⱼ(z) Dⱼ        Dⱼ = F(Yⱼ) − F(y) − L (Yⱼ − y)

    so a steady state stays exactly as it is, whatever L is.
    """

    name, splits = "exprk4", True
    _A52 = (phi(2, 0.5) - phi(3, 0.5)) / 2 + phi(2) / 4 - phi(3)
    _GAINS = (
        *(phi(1, 0.5) / 2, phi(1), phi(2, 0.5), phi(2), _A52, phi(2, 0.5) / 4 - _A52),
        *(4 * phi(3) - phi(2), 4 * phi(2) - 8 * phi(3)),
    )

    def prepare(self, h: float, linear: Stiff, like: Tensor) -> tuple[Tensor, ...]:
        *_, symbol, coupled = linear()
        sums = [h * gain for gain in self._GAINS]
        return functions.weights(sums, h, symbol, symbol.dtype, matrices=coupled).unbind()

    def step(self, rate: Any, state: Tensor, weights: Any, drives: Sequence[Drive]) -> Tensor:
        whole, (analyse, synthesise, symbol, coupled) = rate
        times = times_matrices if coupled else torch.mul
        (half1, phi1, a32, a42, a52, a54, b4, b5), (start, middle, end) = weights, drives
        slope = analyse(whole(state, start))

        def defect(change: Tensor, drive: Drive) -> Tensor:
            return analyse(whole(state + synthesise(change), drive)) - slope - times(symbol, change)

        half, full = times(half1, slope), times(phi1, slope)
        d2 = defect(half, middle)
        d23 = d2 + defect(half + times(a32, d2), middle)
        d4 = defect(full + times(a42, d23), end)
        d5 = defect(half + times(a52, d23) + times(a54, d4), middle)
        return state + synthesise(full + times(b4, d4) + times(b5, d5))


class ExpEuler(ExpRK4):
    """The exponential Euler method, y + h φ₁(z) F(y). Of first order, it is for steady states."""

    name, stages = "expeuler", (0.0,)

    @property
    def reliable(self) -> Integrator:
        return ExpRK4()

    def step(self, rate: Any, state: Tensor, weights: Any, drives: Sequence[Drive]) -> Tensor:
        whole, (analyse, synthesise, _, coupled) = rate
        times = times_matrices if coupled else torch.mul
        return state + synthesise(times(weights[1], analyse(whole(state, drives[0]))))


class ImplicitRate(NamedTuple):
    """The rate F, and its Jacobian, transposed and shaped (sample, value, value)."""

    whole: Rate
    jacobian: Rate


class Seulex(Integrator):
    """The linearly implicit Euler method, extrapolated to order four (Deuflhard, 1985):

        Y ← Y + (I − k J)⁻¹ k F(Y, t + k)

    That is taken n = 1, 2, 3 and 4 times with k = h/n, and the results are extrapolated to k = 0.
    J is the Jacobian at the step's start. The method damps stiff modes fully, is stable within
    89.7° of the negative axis, and keeps its order if J is inexact (Hairer and Wanner II, IV.9).
    """

    name, implicit = "seulex", True
    stages = (0.0, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4, 1.0)
    _COUNTS, _WEIGHTS = (1, 2, 3, 4), (-1 / 6, 4, -27 / 2, 32 / 3)

    def prepare(self, h: float, linear: Stiff, like: Tensor) -> tuple[Tensor]:
        return (like.new_tensor([n / h for n in self._COUNTS]).view(-1, 1, 1, 1),)

    def step(self, rate: Any, state: Tensor, weights: Any, drives: Sequence[Drive]) -> Tensor:
        (whole, jacobian), (reciprocals,) = rate, weights
        matrix = jacobian(state, drives[0])
        one = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        inverses = torch.linalg.inv_ex(reciprocals * one - matrix)[0]
        # The four sequences advance together, in dimension 1, and the shortest drops out.
        changes, total = torch.zeros_like(state)[:, None].expand(-1, 4, *state.shape[1:]), 0
        for done, weight in enumerate(self._WEIGHTS):
            each = (drives[self.stages.index((done + 1) / n)] for n in self._COUNTS[done:])
            slopes = whole(
                state[:, None] + changes, tuple(map(torch.stack, zip(*each, strict=True)))
            )
            rows = slopes.movedim(0, 2)
            solved = (rows.flatten(2)[:, :, None] @ inverses[done:]).reshape(rows.shape)
            changes = changes + solved.movedim(2, 0)
            changes, total = changes[:, 1:], total + weight * changes[:, 0]
        return state + total


class TorchDyn(Integrator):
    """One of TorchDyn's explicit solvers, which the paper uses, on our steps."""

    recordable = False

    def __init__(self, solver: str) -> None:
        self.name, self._solver = f"torchdyn:{solver}", solver

    @property
    def reliable(self) -> Integrator:
        # Its RK4 has wrong stage times. The paper, too, takes a correct one for its background.
        return RK4()

    @cached_property
    def stages(self) -> tuple[float, ...]:  # type: ignore[override]
        """The times that the solver asks for, in order, in a step from 0 to 1."""
        asked, zero = [], torch.zeros(1, dtype=torch.float64)

        def note(t: Tensor, y: Tensor) -> Tensor:
            asked.append(round(float(t), 14))
            return y

        self._load(zero).step(note, zero, 0.0, 1.0)
        return tuple(asked)

    def prepare(self, h: float, linear: Stiff, like: Tensor) -> tuple[Any, float]:
        return self._load(like), h

    def step(self, rate: Rate, state: Tensor, weights: Any, drives: Sequence[Drive]) -> Tensor:
        (solver, h), remaining = weights, iter(drives)
        return solver.step(lambda _, y: rate(y, next(remaining)), state, 0.0, h)[1]

    def _load(self, like: Tensor) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                from torchdyn.numerics.solvers.ode import str_to_solver
        except ImportError as error:
            raise InputError(
                f"model.integrator '{self.name}' needs TorchDyn ({error}). Install it with\n  pip "
                "install pytorch-lightning torchcde torchsde && pip install --no-deps torchdyn\n"
                "or pass --model.integrator rk4."
            ) from None
        solver, example = str_to_solver(self._solver, like.dtype), like.new_zeros(1)
        solver.sync_device_dtype(example, example)
        return solver


INTEGRATORS: dict[str, Integrator] = {
    integrator.name: integrator
    for integrator in (
        RK4(),
        RKN4(),
        ETDRK4(),
        AdamsStarter(),
        ExpRK4(),
        ExpEuler(),
        Seulex(),
        *map(TorchDyn, ("euler", "midpoint", "rk4", "dopri5", "tsit5")),
    )
}
