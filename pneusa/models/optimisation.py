"""The optimiser and its schedule: how they are made, and taken up again with other settings."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from importlib import import_module
from typing import Any

from torch import nn
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import ExponentialLR, LRScheduler, ReduceLROnPlateau, StepLR

from pneusa.errors import InputError

# A `class_path` and its `init_args`.
Spec = Mapping[str, Any]


@dataclass(frozen=True)
class Optimisation:
    """Adam with a decaying rate. An `optimizer` replaces both, and an `lr_scheduler` the decay.

    A scheduler steps with the optimiser; one that waits for a plateau, with each validation.
    """

    learning_rate: float
    lr_decay: float
    decay_every: int = 1
    optimizer: Spec | None = None
    lr_scheduler: Spec | None = None

    def make(self, weights: Iterable[nn.Parameter]) -> tuple[Optimizer, LRScheduler | None]:
        if self.optimizer:
            optimizer = _instantiate("optimizer", self.optimizer, weights)
        else:
            optimizer = Adam(weights, lr=self.learning_rate)
        if self.lr_scheduler:
            return optimizer, _instantiate("lr_scheduler", self.lr_scheduler, optimizer)
        if self.optimizer:
            return optimizer, None
        if self.decay_every == 1:
            return optimizer, ExponentialLR(optimizer, self.lr_decay)
        return optimizer, StepLR(optimizer, self.decay_every, self.lr_decay)

    def take_over(
        self, checkpoint: dict[str, Any], before: Mapping[str, Any], weights: Iterable[nn.Parameter]
    ) -> None:
        """Puts these settings into a checkpoint that was trained with those `before`.

        The schedule goes on from the checkpoint's step, and the same optimiser keeps its memory.
        """
        if before == asdict(self) and "optimizer_states" in checkpoint:
            return
        optimizer, scheduler = self.make(weights)
        if scheduler and not isinstance(scheduler, ReduceLROnPlateau):
            with warnings.catch_warnings(action="ignore"):  # That the optimiser has not stepped.
                for _ in range(checkpoint["global_step"]):
                    advance(scheduler)
        state = optimizer.state_dict()
        if _kind(before.get("optimizer")) == _kind(self.optimizer):
            state["state"] = checkpoint.get("optimizer_states", [state])[0]["state"]
        checkpoint["optimizer_states"] = [state]
        checkpoint["lr_schedulers"] = [scheduler.state_dict()] if scheduler else []


def advance(scheduler: LRScheduler) -> None:
    try:
        scheduler.step()
    except ValueError as error:
        raise InputError(f"lr_scheduler: {error}. Make it span trainer.max_steps.") from None


def _kind(optimizer: Spec | None) -> tuple[str, bool]:
    """What decides the tensors that an optimiser keeps."""
    spec = optimizer or {"class_path": "Adam"}
    return spec["class_path"].rpartition(".")[2], bool(spec.get("init_args", {}).get("amsgrad"))


def _instantiate(setting: str, spec: Spec, first: Any) -> Any:
    module, _, name = spec["class_path"].rpartition(".")
    try:
        return getattr(import_module(module), name)(first, **spec.get("init_args", {}))
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"{setting}: {str(error).rstrip('.')}. See `pneusa fit --{setting}.help {name}`."
        ) from None
