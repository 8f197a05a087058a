"""θ, the values of a fit's unknowns, and the problem and the states that it stands for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pneusa.equations.tables import Table
from pneusa.inverse.fields import Restart, UnknownField, first_guess, unknown_fields
from pneusa.inverse.normal_equations import Jacobian
from pneusa.inverse.series import CorrectedProfile
from pneusa.problem.discretisation import Discretisation, State
from pneusa.problem.observations import Observations
from pneusa.problem.problem import Problem
from pneusa.problem.profiles import Profile
from pneusa.problem.unknowns import INITIAL, Prior

if TYPE_CHECKING:
    from pneusa.inverse.layout import Layout

Constants = dict[str, float]
# In double precision on the CPU: a scalar for each constant, and each field's amplitudes.
Theta = Mapping[str, Tensor]
# The key of a closure's last layer, where that is fitted too.
READOUT = "closure readout"


@dataclass(frozen=True)
class Posterior:
    """The Laplace approximation about a fitted θ.

    Attributes:
        constants: The names of the Jacobian's first columns.
        precision: The prior's, which is added to JᵀJ, for this variance of the `noise`.
        layout: That of its columns; None if only those of the constants are unknowns of the fit.
        priors: The fields, with the priors that it holds for.
        variances: Of each field's change on the grid, by sample, if the Jacobian lacks its modes.
    """

    constants: tuple[str, ...]
    jacobian: Jacobian
    precision: np.ndarray
    noise: float
    layout: "Layout | None"
    priors: tuple[UnknownField, ...] = ()
    variances: Mapping[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that a fit changes. Segment i·samples + j is that of sample j from the i-th start.

    Attributes:
        initial: Where the learned initial states start.
        restarts: In multiple shooting, the snapshots that the later segments start from, by time.
        is_large: Whether a dense Jacobian costs too much, so that the fit takes gradients alone.
        spurious: The share of the information on the constants that is fitted noise.
        misfit: The last one that a minimisation saw, which tells how fine a plan is needed.
        posterior: Computes that of the last fit of fields, once it is wanted.
    """

    theta: Theta
    fields: tuple[UnknownField, ...] = ()
    initial: Mapping[str, Profile] = field(default_factory=dict)
    restarts: Mapping[float, Restart] = field(default_factory=dict)
    is_large: bool = False
    spurious: float = 0.0
    misfit: float = np.inf
    posterior: Callable[[], Posterior] | None = None

    @classmethod
    def start(cls, problem: Problem, seen: Observations, priors: Mapping[str, Prior]) -> "Estimate":
        """All of `data.learn`, as it is given."""
        fields, samples = tuple(unknown_fields(problem, seen, priors)), len(problem.samples)
        theta = {f.key: _zeros(f, 1 if f.component is None else samples) for f in fields}
        states = (n.removeprefix(INITIAL) for n in problem.unknown_fields if n.startswith(INITIAL))
        initial = {name: first_guess(problem, name, seen) for name in states}
        return cls(theta, fields, initial).with_constants(problem.equation.unknowns)

    @property
    def constants(self) -> Constants:
        return {name: float(value) for name, value in self.theta.items() if not value.dim()}

    @property
    def starts(self) -> np.ndarray:
        return np.array([0.0, *self.restarts])

    def at(self, theta: Theta) -> "Estimate":
        return replace(self, theta={**self.theta, **theta})

    def with_constants(self, constants: Mapping[str, float]) -> "Estimate":
        """With these, and no others."""
        scalars = {n: torch.tensor(value, dtype=torch.float64) for n, value in constants.items()}
        return replace(self, theta=scalars | {k: v for k, v in self.theta.items() if v.dim()})

    def with_field(self, own: UnknownField, amplitudes: Tensor) -> "Estimate":
        """In place of any with its key. The states' fields stay last."""
        fields = {field.key: field for field in self.fields} | {own.key: own}
        ordered = sorted(fields.values(), key=lambda field: field.component is not None)
        return replace(self.at({own.key: amplitudes}), fields=tuple(ordered))

    def applied(self, problem: Problem) -> Problem:
        """With these values, but with the initial states at their starts."""
        learned = {
            f.name: CorrectedProfile(
                problem.coefficients[f.name], f.series, self.theta[f.key], f.given
            )
            for f in self.fields
            if f.component is None and not f.domain
        }
        tables = {
            f.name: Table(own.points, f.values(own.start, self.theta[f.key], problem)[0], False)
            for f in self.fields
            if (own := f.domain)
        }
        return replace(
            problem.with_constants({n: v for n, v in self.theta.items() if not v.dim()}),
            coefficients={**problem.coefficients, **learned},
            functions={**problem.functions, **tables},
            initial={**problem.initial, **self.initial},
        )

    def first_states(self, problem: Problem) -> State:
        """Where each segment starts, without the lifts and before the walls' conditions hold."""
        problem, count = self.applied(problem), len(problem.samples)
        given = problem.components_of(problem.initial_fields())
        fields, components = {f.component: f for f in self.fields}, []
        for at, (first, lift) in enumerate(
            zip(given, Discretisation(problem).lifts(), strict=True)
        ):
            later = []
            if own := fields.get(at):
                amplitudes, *others = self.theta[own.key].split(count)
                first = own.values(first, amplitudes, problem) if own.name else first
                for restart, rows in zip(self.restarts.values(), others, strict=True):
                    change = own.series.values(rows, problem.axes)
                    seen = np.concatenate([snapshot.on(problem.axes) for snapshot in restart[at]])
                    later.append(torch.from_numpy(seen) + change)
            components.append(torch.cat([first - lift, *later]))
        return torch.stack(components)

    def divided(
        self, restarts: Mapping[float, Restart], problem: Problem, seen: Observations
    ) -> "Estimate":
        """With segments from these times. Those that started there before keep their states."""
        known = {f.component for f in self.fields}
        others = [at for at in range(len(problem.equation.state)) if at not in known]
        fields = [f for f in self.fields if f.name or restarts]
        if restarts:
            fields += [
                UnknownField.of("", at, problem, Prior(), seen.scale_of(at)) for at in others
            ]
        dropped = {f.key for f in self.fields if f not in fields}
        theta = {key: value for key, value in self.theta.items() if key not in dropped}
        for own in (f for f in fields if f.component is not None):
            zeros = _zeros(own, len(problem.samples))
            rows = theta[own.key].split(len(zeros)) if own.key in theta else ()
            before = dict(zip(self.starts, rows, strict=False))
            theta[own.key] = torch.cat([before.get(t, zeros) for t in (0.0, *restarts)])
        if not fields:
            return Estimate(theta)
        restarts = {t: self.restarts.get(t, restart) for t, restart in restarts.items()}
        return replace(self, theta=theta, fields=tuple(fields), restarts=restarts)


def _zeros(own: UnknownField, rows: int) -> Tensor:
    return torch.zeros(rows, own.series.size, dtype=torch.float64)
