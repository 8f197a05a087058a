"""A simulator as the map from a state to the state one interval later."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from pneusa.equations.operators import TIME
from pneusa.problem.discretisation import Discretisation, State
from pneusa.problem.tensors import Call, read_times
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import TimeGrid
from pneusa.spaces.bases import Map
from pneusa.values import concrete, is_wanted, is_wrapped

if TYPE_CHECKING:
    from pneusa.solvers.simulator import Simulator

_PLANS_KEPT = 8


class Stepper:
    """`step(state)` is the state `dt` later. `Simulator.stepper` makes one.

    Its steps are planned once, for states like the first. They are planned anew for other values of
    constants, coefficients or functions, for a first derivative, and for each time of a forced
    equation.
    """

    def __init__(self, simulator: "Simulator", dt: float, state: Mapping[str, Any]) -> None:
        self._simulator, self.dt = simulator, dt
        equation = simulator.problem.equation
        features = simulator.feature_map.inputs.values() if simulator.feature_map else ()
        held = equation.noise + (equation.pressures.values if equation.pressures else ())
        self._is_forced = any(
            part.has(TIME) for part in (*equation.rates, *equation.lifts, *features, *held)
        )
        self._plans: dict[object, tuple[Any, TimeGrid]] = {}
        is_plain = simulator.closure is None and simulator.method.name == "direct"
        self._is_autonomous = is_plain and not self._is_forced
        self._is_autonomous &= simulator.stepping.integrator != "adams"
        # What the last call was of; and once that has come twice in a row, its map.
        self._last: object = None
        self._flow: tuple[object, Map] | None = None
        self(state)

    def __call__(
        self,
        state: Mapping[str, Any],
        t: float = 0.0,
        *,
        constants: Mapping[str, Any] | None = None,
        coefficients: Mapping[str, Any] | None = None,
        functions: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """The state at `t + dt` from that at `t`, in the same shape.

        Args:
            state: Each field, as for a call of the simulator.
            t: The time of the state.
            constants: Other values for some constants.
            coefficients: Other values for some coefficients.
            functions: Others for some functions.
            seed: As for a call of the simulator.
        """
        simulator = self._simulator
        call = simulator.read(state, constants, coefficients, functions, t, seed)
        given = call.components
        key = call.problem, given.dtype, given.device, is_wanted(given)
        if self._flow and self._flow[0] == key:
            return call.named(self._flow[1](given))
        dtype, time_grid = self._plan(call, times := read_times([t, t + self.dt]))
        discrete = Discretisation(call.at(times), dtype, given.device)
        initial = discrete.state_of(given.to(dtype))
        if self._is_autonomous and self._last == key and not is_wrapped(initial):
            self._flow = key, _flow(discrete, initial, time_grid)
        self._last = key
        return call.state(
            discrete, simulator.solve(discrete, initial, time_grid)[0][:, -1], times[-1]
        )

    def _plan(self, call: Call, times: np.ndarray) -> tuple[Any, TimeGrid]:
        """The precision and the steps, moved to start at the first of `times`."""
        parameters, given = call.problem.parameters(), call.components
        values = [(name, tuple(concrete(v).flatten().tolist())) for name, v in parameters.items()]
        is_live = any(map(is_wanted, (given, *parameters.values(), *self._simulator.parameters())))
        laws = [law.key for law in call.problem.functions.values()]
        key = (*values, *laws, given.dtype, is_live, self._is_forced and times[0])
        if key not in self._plans:
            discrete, initial = self._simulator.discretise(call, times)
            # Each call would have to start a multistep method anew.
            plan = self._simulator.plan(discrete, initial, multistep=False)
            self._plans[key] = discrete.grid.dtype, plan
            if len(self._plans) > _PLANS_KEPT:
                del self._plans[list(self._plans)[1]]
        dtype, plan = self._plans[key]
        if shift := times[0] - plan.nodes[0]:
            plan = plan.later(shift)
        return dtype, plan


def _flow(discrete: Discretisation, initial: State, time_grid: TimeGrid) -> Map:
    """From the fields' components to those one interval later."""
    flow = Rollout(direct_system(discrete), time_grid.stepping).flow(time_grid.ends, initial)
    if all(lift == 0 for lift in discrete.equation.lifts):
        return lambda components: flow(components.to(initial.dtype))
    lifts = discrete.lifts()
    return lambda components: flow(components - lifts) + lifts
