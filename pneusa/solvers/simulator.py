"""The simulator: a problem and a method, as a differentiable function of the state."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from pneusa.equations.operators import TIME, WhiteNoise, rate_of
from pneusa.equations.program import bound
from pneusa.errors import InputError
from pneusa.problem.checks import check_coefficients
from pneusa.problem.discretisation import Discretisation, State, Trajectory
from pneusa.problem.posing import pose
from pneusa.problem.problem import Problem
from pneusa.problem.settings import count, mapping, positive
from pneusa.problem.spectra import Spectra, Watch
from pneusa.problem.tensors import (
    Arguments,
    Call,
    FullState,
    on_tensor_axes,
    read_times,
    tensor_axes,
)
from pneusa.progress import quietly
from pneusa.solvers.adaptive import AdaptiveSolver
from pneusa.solvers.background import (
    Interpolation,
    background_at,
    background_states,
    cached_background,
    solve_background,
)
from pneusa.solvers.cache import Arrays, cached
from pneusa.solvers.closure import ClosureTerm, build_closure, following
from pneusa.solvers.conditioning import why_double
from pneusa.solvers.evaluator import stack
from pneusa.solvers.methods import DirectMethod, Method, method_named
from pneusa.solvers.planning import for_each_member, live_weights, make_plan
from pneusa.solvers.resolution import resolved
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.scales import spectra_of
from pneusa.solvers.solution_check import some_outputs, warn_if_rounded, warn_if_unresolved
from pneusa.solvers.step_control import choose_time_grid, with_integrator
from pneusa.solvers.stepper import Stepper
from pneusa.solvers.stochastic import check_stepping
from pneusa.solvers.stored import Setup, read_config, read_setup
from pneusa.solvers.system import RightHandSide, System, direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid
from pneusa.spaces.precision import dtype_of
from pneusa.stepping.integrators import INTEGRATORS
from pneusa.values import is_live, is_wanted, is_wrapped, untransformed


class Simulator(nn.Module):
    """A PDE solver as a differentiable module: `sim(state, times)` is the solution at those times.

    Gradients reach the state, the constants, coefficients, functions and closure. Precision and
    device follow the state. The arguments from `equations` to `dealias` are `Custom`'s.

    Args:
        equations: For each field, its time derivative, under a key such as u, u_t or u_tt.
        axes: For each axis, its range, points, boundary and any non-zero wall values.
        constraints: For each field without a time derivative, the equation that settles it.
        boundaries: By field and axis, the conditions between walls, such as u_x + 2*u = 0.
        constants: Named numbers. One that is an `nn.Parameter` is a parameter of the simulator.
        definitions: Names for expressions.
        functions: Under keys such as D(u): expressions, tables, or callables such as networks.
        observables: Named expressions that are results too.
        coefficients: Named fields in space: expressions, files, arrays or `nn.Parameter`s.
        background_coefficients: What replaces some coefficients in the background.
        background_modes: The background's modes per axis.
        linear: For some fields, a fixed operator L instead of the derived one.
        dealias: Keep only the lower two thirds of the modes.
        family_seed: The seed of constants that are drawn, and of all noise.
        time_unit: What dates and durations in a function's file are converted to.
        time_origin: The ISO date at which t = 0; by default the earliest in those files.
        method: direct solves the equation itself. perturbative is P-NeuSA: a background and its
            linearised correction. neusa is the linear part alone. A closure adds to each.
        closure: A network from `Features` to a tensor shaped (target, batch, *space).
        epsilon: The closure's weight; by default 1 with a closure, and 0 without.
        inputs: For the direct method, expressions that the closure sees; by default the fields
            and their first two derivatives along each axis.
        targets: For the direct method, the fields whose rates it adds to; by default all.
        interpolation: How a background is interpolated between its steps.
        integrator: rk4, rkn4, etdrk4, adams, exprk4, expeuler, seulex or torchdyn:NAME; or chosen.
        step: The longest time step; by default chosen from the tolerance.
        substeps: The fewest steps between two times; by default chosen from the tolerance.
        tolerance: The relative time error that automatic steps aim for; None for stability alone.
        stride: Each step spans this many, and the times between are interpolated.
        compile: Fuse each time step with torch.compile, which pays off on long runs.
        memory_budget: The bytes that a gradient may take, beyond which it computes steps again.
            By default half of the device's free memory.
        precision: 32-true or 64-true fixes that of the solve. By default it is the state's, raised
            where the problem would magnify its rounding. Results have the state's in any case.
    """

    _like: Tensor

    def __init__(
        self,
        *,
        equations: Mapping[str, Any],
        axes: Mapping[str, Any],
        constraints: Mapping[str, str] | None = None,
        boundaries: Mapping[str, Any] | None = None,
        constants: Mapping[str, Any] | None = None,
        definitions: Mapping[str, Any] | None = None,
        functions: Mapping[str, Any] | None = None,
        observables: Mapping[str, Any] | None = None,
        coefficients: Mapping[str, Any] | None = None,
        background_coefficients: Mapping[str, Any] | None = None,
        background_modes: int | Mapping[str, int] | None = None,
        linear: Mapping[str, Any] | None = None,
        dealias: bool = False,
        family_seed: int = 0,
        time_unit: str | None = None,
        time_origin: str | None = None,
        method: Literal["direct", "perturbative", "neusa"] = "direct",
        closure: nn.Module | None = None,
        epsilon: float | None = None,
        inputs: Sequence[str | float] | None = None,
        targets: Sequence[str] | None = None,
        interpolation: Interpolation = "hermite",
        integrator: str | None = None,
        step: float | None = None,
        substeps: int | None = None,
        tolerance: float | None = 1e-6,
        stride: int = 1,
        compile: bool = False,
        memory_budget: float | None = None,
        precision: str | None = None,
    ) -> None:
        problem = pose(
            equations=equations,
            axes=axes,
            constraints=constraints,
            boundaries=boundaries,
            constants=constants,
            definitions=definitions,
            functions=functions,
            observables=observables,
            time_unit=time_unit,
            time_origin=time_origin,
            coefficients=coefficients,
            background_coefficients=background_coefficients,
            background_modes=background_modes,
            linear=linear,
            dealias=dealias,
            family_seed=family_seed,
        )
        check_coefficients(problem)
        if method != "perturbative" and (background_modes or background_coefficients):
            raise InputError("Only method='perturbative' has a background. Set it, or drop that.")
        stepping = Stepping(integrator, step, substeps, tolerance, stride, compile, memory_budget)
        chosen = method_named(method, closure, inputs, targets, interpolation)
        self._assemble(problem, chosen, stepping, closure, epsilon, precision)

    @classmethod
    def of(
        cls,
        problem: Problem,
        method: Method,
        stepping: Stepping,
        closure: nn.Module | None = None,
        epsilon: float | None = None,
        *,
        on_disk: bool = False,
        precision: str | None = None,
    ) -> Self:
        """For a problem that is posed already. `on_disk` caches its steps and backgrounds."""
        simulator = cls.__new__(cls)
        simulator._assemble(problem, method, stepping, closure, epsilon, precision)
        simulator.on_disk = on_disk
        return simulator

    @classmethod
    def from_config(cls, config: str | Path, **changes: Any) -> Self:
        """The simulator of a config, or of a run folder with the constants and closure it learned.

        Args:
            config: A file, the name of a packaged config, or a run folder.
            **changes: Other values for `method` and the arguments after it, or for the config's
                data settings.
        """
        precision = changes.pop("precision", None)
        setup = read_setup(read_config(config), changes, takes_tensors=True)
        problem = resolved(setup.problem, setup.stepping.tolerance)
        # A result must serve as a state, unless `output_points` asks for other points.
        axes = tuple(
            replace(own, reported=given.reported) if shown is own else own
            for own, given, shown in zip(
                problem.axes, problem.given_axes, tensor_axes(problem), strict=True
            )
        )
        return cls.of_setup(replace(setup, problem=replace(problem, axes=axes)), precision)

    @classmethod
    def of_setup(cls, setup: Setup, precision: str | None = None) -> Self:
        method = method_named(setup.method, setup.closure, **setup.options)
        parts = setup.problem, method, setup.stepping, setup.closure, setup.epsilon
        simulator = cls.of(*parts, precision=precision)
        setup.load_weights()
        return simulator

    def _assemble(
        self,
        problem: Problem,
        method: Method,
        stepping: Stepping,
        closure: nn.Module | None,
        epsilon: float | None,
        precision: str | None,
    ) -> None:
        super().__init__()
        self._dtype = None if precision is None else dtype_of(precision, "precision")
        if problem.equation.noise:
            if not isinstance(method, DirectMethod):
                raise InputError(
                    f"The {method.name} method has no meaning with white_noise. Use `simulate`, "
                    "--model pneusa.models.Direct, or method='direct'."
                )
            check_stepping(stepping)
        self.problem, self.method, self.stepping, self.on_disk = problem, method, stepping, False
        weight = float(closure is not None) if epsilon is None else epsilon
        self.epsilon = positive(weight, "model.epsilon", or_zero=True)
        if self.epsilon and closure is None:
            raise InputError(
                f"epsilon is {epsilon}, but there is no closure for it to weigh. Pass one, such as "
                "pneusa.networks.LocalClosure(), or set epsilon to 0."
            )
        self.feature_map = None if closure is None else method.feature_map(problem)
        if closure is not None and self.feature_map and self.feature_map.targets:
            build_closure(closure, self.feature_map.layout(problem.axes))
        self.closure = closure
        self._arguments = Arguments(problem)
        self.learned = nn.ParameterDict()
        for name, value in self._arguments.live.items():
            if hasattr(self.learned, name):
                raise InputError(f"'{name}' can't name a parameter of a module. Rename it.")
            if isinstance(value, nn.Parameter):
                self.learned[name] = value
        self.functions = nn.ModuleList(
            spec for spec in self._arguments.variable.values() if isinstance(spec, nn.Module)
        )
        self.learned.register_load_state_dict_pre_hook(_name_positional_keys)
        self.register_buffer("_like", torch.zeros(0, dtype=torch.float64), persistent=False)
        self.dense = method.dense
        # A closure on the equation itself may be there to stand in for what the grid misses.
        self.judges_grid = not (isinstance(method, DirectMethod) and self.epsilon)
        # No grid resolves noise that is white in space.
        nodes = (node for term in problem.equation.noise for node in term.atoms(WhiteNoise))
        self.judges_grid &= not any(node.args[3] and not node.args[0] for node in nodes)
        self._judges_rounding, self._has_run = True, False

    @property
    def coords(self) -> dict[str, Tensor]:
        """Each axis's grid points, in double precision unless the simulator has been cast."""
        axes = tensor_axes(self.problem)
        return {a.name: torch.tensor(a.coordinates[a.within]).to(self._like) for a in axes}

    @property
    def times(self) -> Tensor:
        """The output times of the config that it came from."""
        return torch.tensor(self.problem.times)

    def initial_state(self) -> dict[str, Tensor]:
        """The initial fields of the config that it came from, each shaped (sample, *space)."""
        if not self.problem.initial:
            raise InputError("Only a simulator from a config has an initial state of its own.")
        like, fields = self._like, self.problem.initial_fields().items()
        return {
            name: on_tensor_axes(self.problem, values).to(
                like.device,
                like.dtype.to_complex() if values.is_complex() else like.dtype,
                copy=True,
            )
            for name, values in fields
        }

    def forward(
        self,
        state: Mapping[str, Any],
        times: Sequence[float] | np.ndarray | Tensor,
        *,
        constants: Mapping[str, Any] | None = None,
        coefficients: Mapping[str, Any] | None = None,
        functions: Mapping[str, Any] | None = None,
        return_state: bool = False,
        seed: int | None = None,
    ) -> Any:
        """Each field at the times, as (sample, t, *space), or (t, *space) if nothing has samples.

        Args:
            state: Each field at `times[0]`, as (sample, *space) or anything that broadcasts to it.
            times: Rising times.
            constants: Other values for some constants: a scalar, or one for each sample.
            coefficients: Other values for some coefficients, shaped as a field is.
            functions: Others for some functions, by name: callables of tensors, or tables.
            return_state: Also return the last state, which continues the solve in another call.
            seed: In place of `family_seed`, for white_noise(…) and noise(…).
        """
        if torch.compiler.is_compiling():
            # A plan reads data, so the solve stays one opaque call in a compiled model.
            options = {"constants": constants, "coefficients": coefficients, "functions": functions}
            return torch.compiler.disable(Simulator.forward)(
                self, state, times, return_state=return_state, seed=seed, **options
            )
        clock = read_times(times)
        call = self.read(state, constants, coefficients, functions, clock[0], seed)
        discrete, initial = self.discretise(call, clock)
        states, spectra = initial[:, None], None
        if len(clock) > 1:
            is_plain = not any(map(is_wrapped, (initial, *discrete.problem.parameters().values())))
            spectra = spectra_of(discrete) if self.judges_grid and is_plain else None
            watch = spectra.see if spectra else None
            scales = state.scales if isinstance(state, FullState) else None
            if spectra and scales is not None and scales.shape[1] == initial.shape[1]:
                spectra.go_on_from(scales)
            with quietly():
                states = self.solve(discrete, initial, watch=watch)[0]
            for_each_member(partial(self._check, spectra, call.components.dtype), discrete, states)
        fields = call.like_given(discrete.results(states))
        if not return_state:
            return fields
        last = call.state(discrete, states[:, -1], clock[-1])
        last.scales = spectra.scales if spectra else None
        return fields, last

    def rhs(
        self,
        state: Mapping[str, Any],
        t: float = 0.0,
        *,
        constants: Mapping[str, Any] | None = None,
        coefficients: Mapping[str, Any] | None = None,
        functions: Mapping[str, Any] | None = None,
    ) -> dict[str, Tensor]:
        """The time derivative of each field, with any closure's term, shaped as the state is.

        Args:
            state: Each field, as for a call.
            t: The time of the state.
            constants: Other values for some constants.
            coefficients: Other values for some coefficients.
            functions: Others for some functions.
        """
        clock = read_times([t])
        call = self.read(state, constants, coefficients, functions, clock[0])
        discrete, initial = self.discretise(call, clock)
        backgrounds = partial(background_at, discrete, initial)
        system, start = self.method.pose(discrete, initial, lambda _: backgrounds())
        rate = RightHandSide(system.closed_by(self.closure_term(discrete)))
        rates = rate(start, rate.evaluator.drive_at(clock[0]))
        if (history := system.background) is not None and history.rates is not None:
            rates = rates + history.grid.transfer(discrete.grid)(history.rates[:, 0])
        moving = [rate_of(lift) for lift in discrete.equation.lifts]
        on_walls = bound(moving, [TIME], discrete)(discrete.grid.tensor(np.array(clock[0])))
        return dict(call.named(rates + stack(on_walls, rates.shape[1:])))

    def stepper(self, dt: float, state: Mapping[str, Any]) -> Stepper:
        """A function from a state to the state `dt` later, for many calls at little cost each.

        Args:
            dt: The interval of one call, which may take several steps.
            state: One like those that it will be given, for which the steps are planned.
        """
        return Stepper(self, positive(dt, "dt"), state)

    def read(
        self,
        state: Mapping[str, Any],
        constants: Mapping[str, Any] | None,
        coefficients: Mapping[str, Any] | None,
        functions: Mapping[str, Any] | None,
        t: float,
        seed: int | None = None,
    ) -> Call:
        """A call's arguments, with the present values of the simulator's own parameters."""
        own = {**self._arguments.live, **dict(self.learned.items())}
        given = mapping(constants, "constants"), mapping(coefficients, "coefficients")
        call = self._arguments.read(state, *given, mapping(functions, "functions"), own, t)
        if seed is None:
            return call
        if not call.problem.is_random:
            raise InputError("seed: nothing in this equation is random. Leave it out.")
        return call._replace(problem=replace(call.problem, seed=count(seed, "seed", 0)))

    def discretise(self, call: Call, times: np.ndarray) -> tuple[Discretisation, State]:
        """In the fixed precision, or else the call's, raised where that is unsafe."""
        given = call.components
        discrete = Discretisation(call.at(times), self._dtype or given.dtype, given.device)
        is_free = self._dtype is None and given.dtype != torch.float64
        if is_free and any(for_each_member(why_double, discrete, given)):
            discrete = discrete.exact
        return discrete, discrete.state_of(given.to(discrete.grid.dtype))

    def plan(
        self,
        discrete: Discretisation,
        initial: State,
        weights: Sequence[Tensor] | None = None,
        watch: Watch | None = None,
        *,
        multistep: bool = True,
    ) -> TimeGrid:
        """The integrator and the steps. `weights` are the closure's live ones, if known already."""
        closure = self._planned_closure(discrete)
        weights = live_weights(closure, discrete, initial) if weights is None else weights
        options = {"closed": self.closure is not None, "check": not self._has_run}
        plan = make_plan(
            discrete,
            initial,
            self.stepping,
            closure,
            weights,
            dense=self.dense,
            multistep=multistep and self.is_adaptive,
            watch=watch,
            **options,
        )
        self._has_run = True
        return plan

    def solve(
        self,
        discrete: Discretisation,
        initial: State,
        time_grid: TimeGrid | None = None,
        label: str | None = None,
        *,
        watch: Watch | None = None,
    ) -> tuple[Trajectory, TimeGrid]:
        """The states at the problem's times, by the simulator's method, and the steps taken.

        `watch` is shown the equation's own solution on the way, wherever that is computed.
        """
        if time_grid is None:
            closure = self._planned_closure(discrete)
            weights = live_weights(closure, discrete, initial)
            inputs = (initial, *discrete.problem.parameters().values(), *weights)
            if self.is_adaptive and not any(map(is_wanted, inputs)):
                # With no derivative to take, the pass that chooses the steps is the answer.
                def adapt() -> tuple[Trajectory, TimeGrid]:
                    solver = self.adaptive(discrete, initial, label, watch)
                    return solver.solve(), solver.time_grid()

                return untransformed(adapt)
            time_grid = self.plan(discrete, initial, weights, watch)
        is_seen = self.stepping.is_automatic or not isinstance(self.method, DirectMethod)
        closure = self.closure_term(discrete)
        system, start = self.pose(discrete, initial, time_grid)
        states = Rollout(system.closed_by(closure and closure.folded()), time_grid.stepping)(
            start, time_grid, label=label, watch=None if is_seen else watch
        )
        if system.background is not None:
            background = background_states(discrete, system.background, time_grid)
            is_shared = is_live(states) or is_live(background)
            states = states + background if is_shared else states.add_(background)
        return states, time_grid

    def pose(
        self, discrete: Discretisation, initial: State, time_grid: TimeGrid
    ) -> tuple[System, State]:
        """The method's system without its closure, and the state that it starts from."""
        solve = cached_background if self.on_disk else solve_background
        backgrounds = partial(solve, discrete, initial, time_grid)
        return self.method.pose(discrete, initial, backgrounds)

    def closure_term(
        self, discrete: Discretisation, weight: float | None = None
    ) -> ClosureTerm | None:
        """The closure times `weight`, by default ε, for states in that precision and place."""
        weight = self.epsilon if weight is None else weight
        if (
            self.closure is None
            or not self.feature_map
            or not self.feature_map.targets
            or not weight
        ):
            return None
        feature_map = self.feature_map
        if discrete.equation is not feature_map.equation and isinstance(self.method, DirectMethod):
            # Its inputs may hold a constant that has another value in this call.
            feature_map = self.method.feature_map(discrete.problem)
        if len(discrete.equation.state) != len(self.problem.equation.state):
            raise InputError("The closure was built for real fields, and these are complex.")
        return ClosureTerm(feature_map, following(self.closure, discrete.grid), weight)

    def with_integrator(self, discrete: Discretisation, initial: State) -> Stepping:
        """Its stepping, with the integrator that is chosen from these states if none was given."""
        return with_integrator(discrete, initial, self.stepping, closed=self.closure is not None)

    def time_grid(self, discrete: Discretisation) -> TimeGrid:
        """Steps for the equation from the problem's initial states. They end on every output."""
        problem = discrete.problem

        def compute() -> Arrays:
            initial = discrete.initial_state()
            stepping = self.with_integrator(discrete, initial)
            found = choose_time_grid(direct_system(discrete), initial, stepping)
            name = np.array(found.integrator.name)
            return {"integrator": name, "nodes": found.nodes, "outputs": found.outputs}

        key = (problem.fingerprint(), problem.t_train, self.stepping, discrete.grid.dtype)
        found = (
            cached("steps", (*key, self.closure is None), compute) if self.on_disk else compute()
        )
        stepping = replace(self.stepping, integrator=str(found["integrator"]))
        return TimeGrid(stepping, found["nodes"], found["outputs"])

    def extra_repr(self) -> str:
        return f"{self.problem.equation.signature()}, method={self.method.name}"

    @property
    def is_adaptive(self) -> bool:
        """Whether its steps are those of an adaptive solve of what it integrates."""
        stepping, name = self.stepping, self.stepping.integrator
        is_automatic = stepping.is_automatic and stepping.stride == 1
        is_own = not name or INTEGRATORS[name].reliable is INTEGRATORS[name]
        return is_automatic and is_own and isinstance(self.method, DirectMethod)

    def adaptive(
        self,
        discrete: Discretisation,
        initial: State,
        label: str | None,
        watch: Watch | None,
    ) -> AdaptiveSolver:
        """The solve of a simulator that `is_adaptive`."""
        stepping = self.with_integrator(discrete, initial)
        system = direct_system(discrete).closed_by(self._planned_closure(discrete))
        return AdaptiveSolver(
            system,
            initial,
            stepping,
            label=label,
            dense=self.dense,
            multistep=True,
            watch=watch,
        )

    def _check(
        self,
        spectra: Spectra | None,
        dtype: torch.dtype,
        discrete: Discretisation,
        states: Trajectory,
    ) -> None:
        """Gives each warning once. `dtype` is the precision of the results."""
        if self.judges_grid:
            spectra = spectra or spectra_of(discrete)
            spectra.discrete = discrete  # With plain values.
            if dtype == torch.float32:
                spectra.dtype = dtype
            spectra.see(*some_outputs(discrete.problem.times, states))
            self.judges_grid = not warn_if_unresolved(spectra)
        if self._judges_rounding:
            is_fixed = self._dtype == torch.float32
            remedy = "Leave out `precision`." if is_fixed else "Pass the state in float64."
            lowest = torch.float32 if is_fixed else dtype
            self._judges_rounding = not warn_if_rounded(discrete, states, lowest, remedy)

    def _planned_closure(self, discrete: Discretisation) -> ClosureTerm | None:
        """The closure, where it has a say in the steps."""
        is_planned = isinstance(self.method, DirectMethod) and not self.stepping.is_given
        return self.closure_term(discrete) if is_planned else None


def _name_positional_keys(
    learned: nn.ParameterDict, state: dict[str, Any], prefix: str, *_: Any
) -> None:
    """A `state_dict` of format 1 numbers the parameters in the order that they were given."""
    for position, name in enumerate(learned):
        if f"{prefix}{position}" in state:
            state[prefix + name] = state.pop(f"{prefix}{position}")
