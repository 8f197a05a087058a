"""What the paper's three problems add to `Custom`: families, and the paper's references."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np

from pneusa.data.custom import Custom
from pneusa.data.scoring import Reference
from pneusa.errors import InputError, suggest
from pneusa.problem import settings
from pneusa.problem.discretisation import Discretisation
from pneusa.problem.families import Family, draw_states
from pneusa.problem.problem import InitialStates
from pneusa.solvers.reference import same_grid_reference
from pneusa.solvers.time_grid import steps_for

ReferenceKind = Literal["paper", "converged"]

PAPER_REFERENCE_STEP = 0.001


class PaperProblem(Custom):
    families: ClassVar[Mapping[str, Family]]
    default_score: ClassVar[Mapping[str, Any]] = {}

    def __init__(
        self,
        problem: dict[str, Any],
        /,
        *,
        t_end: float,
        output_interval: float,
        t_train: float | None = None,
        reference: ReferenceKind | dict[str, Any] = "paper",
        observations: dict[str, Any] | None = None,
        learn: list[str] | None = None,
        fine_points: int | dict[str, int] | None = None,
        score: dict[str, Any] | None = None,
        initial: dict[str, Any] | None = None,
        linear: dict[str, Any] | None = None,
        family: str | None = None,
        family_seed: int = 0,
        train_states: int | None = None,
        test_states: int = 0,
        dealias: bool = False,
        estimate_error: bool = True,
        batch_size: int | None = None,
    ) -> None:
        """The settings that the three problems share; see `Custom` for those not listed.

        Args:
            output_interval: The time between outputs.
            reference: The paper's reference solver, a converged one, or a file.
            initial: Replaces the paper's initial state, for some or all fields.
            family: A family of random initial states, instead of the paper's one.
        """
        if family is not None and family not in self.families:
            raise InputError(f"data.family '{family}' is unknown. {suggest(family, self.families)}")
        if family and initial:
            raise InputError("data.family and data.initial both set the initial state. Drop one.")
        if isinstance(reference, str) and reference not in ("paper", "converged"):
            raise InputError(f"data.reference must be paper, converged or a file, not {reference}.")
        self._family = (
            family,
            list(problem["equations"]),
            family_seed,
            (train_states or 1) + test_states,
        )
        self.converged = reference == "converged" or fine_points is not None
        settings.positive(output_interval, "data.output_interval")
        intervals = steps_for(settings.positive(t_end, "data.t_end"), output_interval)
        problem["initial"] |= initial or {}
        super().__init__(
            **problem,
            t_end=t_end,
            t_train=t_train,
            outputs=[*(np.arange(int(intervals)) * output_interval), t_end],
            reference=reference if isinstance(reference, dict) else None,
            score={**self.default_score, **settings.mapping(score, "data.score")},
            observations=observations,
            learn=learn,
            fine_points=fine_points,
            linear=linear,
            family_seed=family_seed,
            train_states=train_states,
            test_states=test_states,
            dealias=dealias,
            estimate_error=estimate_error,
            batch_size=batch_size,
        )
        if reference == "paper" and not self.converged:
            self.reference_note = (
                "the paper's, on the same grid: it doesn't see the grid's own error"
            )

    def _initial_states(self, configured: InitialStates) -> InitialStates:
        family, fields, seed, count = self._family
        return draw_states(self.families[family], fields, seed, count) if family else configured

    def _computed_reference(self, discrete: Discretisation) -> Reference:
        if self.converged:
            return self.finer(discrete)
        return self._cached_reference(
            "same-grid",
            discrete,
            lambda *where: same_grid_reference(*where, step=PAPER_REFERENCE_STEP),
        )
