"""A simulator as the map from a state to the state one interval later."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from pneusa.equations.operators import TIME
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.tensors import Call, read_times
from pneusa.solvers.planning import is_wanted
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import TimeGrid
from pneusa.values import concrete

if TYPE_CHECKING:
    from pneusa.solvers.simulator import Simulator

_PLANS_KEPT = 8


class Stepper:
    """`step(state)` is the state `dt` later. `Simulator.stepper` makes one.

    Its steps are planned once, for states like the first. They are planned anew for other values of
    the constants or coefficients, for a first derivative, and for each time of a forced equation.
    """

    def __init__(self, simulator: "Simulator", dt: float, state: Mapping[str, Any]) -> None:
        self._simulator, self.dt = simulator, dt
        features = simulator.feature_map.inputs.values() if simulator.feature_map else ()
        self._is_forced = any(e.has(TIME) for e in (*simulator.problem.equation.rates, *features))
        self._plans: dict[object, tuple[Any, TimeGrid]] = {}
        self._last: tuple[object, Discretisation, Rollout, np.ndarray] | None = None
        self(state)

    def __call__(
        self,
        state: Mapping[str, Any],
        t: float = 0.0,
        *,
        constants: Mapping[str, Any] | None = None,
        coefficients: Mapping[str, Any] | None = None,
    ) -> dict[str, Tensor]:
        """The state at `t + dt` from that at `t`, in the same shape.

        Args:
            state: Each field, as for a call of the simulator.
            t: The time of the state.
            constants: Other values for some constants.
            coefficients: Other values for some coefficients.
        """
        simulator = self._simulator
        call = simulator.read(state, constants, coefficients)
        given, is_live = call.components, is_wanted(call.components)
        key = call.problem, given.dtype, given.device, is_live
        if self._last and self._last[0] == key:
            _, discrete, rollout, nodes = self._last
            start = rollout.encode(discrete.state_of(given.to(discrete.grid.dtype)))
            reached = rollout.advance(start, nodes, np.arange(given.shape[1]), [len(nodes) - 1])
            return call.state(discrete, rollout.decode(reached)[:, 0], self.dt)
        times = read_times([t, t + self.dt])
        dtype, time_grid = self._plan(call, times)
        discrete = Discretisation(call.at(times), dtype, given.device)
        states = simulator.solve(discrete, discrete.state_of(given.to(dtype)), time_grid)[0]
        is_fixed = not (self._is_forced or simulator.closure or simulator.method.name != "direct")
        if is_fixed and not any(map(is_wanted, call.problem.parameters().values())):
            rollout = Rollout(direct_system(discrete), time_grid.stepping)
            self._last = key, discrete, rollout, time_grid.ends
        return call.state(discrete, states[:, -1], times[-1])

    def _plan(self, call: Call, times: np.ndarray) -> tuple[Any, TimeGrid]:
        """The precision and the steps, moved to start at the first of `times`."""
        parameters, given = call.problem.parameters(), call.components
        values = [(name, tuple(concrete(v).flatten().tolist())) for name, v in parameters.items()]
        is_live = any(map(is_wanted, (given, *parameters.values(), *self._simulator.parameters())))
        key = (*values, given.dtype, is_live, self._is_forced and times[0])
        if key not in self._plans:
            discrete, initial = self._simulator.discretise(call, times)
            self._plans[key] = discrete.grid.dtype, self._simulator.plan(discrete, initial)
            if len(self._plans) > _PLANS_KEPT:
                del self._plans[list(self._plans)[1]]
        dtype, plan = self._plans[key]
        if shift := times[0] - plan.nodes[0]:
            plan = replace(plan, nodes=plan.nodes + shift, passed=plan.passed + shift)
        return dtype, plan
