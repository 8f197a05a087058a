"""The latest iterate of each minimisation in a fit, by which a stopped fit resumes.

A fit is a sequence of minimisations, each a function of its inputs. A resumed fit asks for the
same ones again. It finds those that had finished, and takes up the last where it stopped.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from pneusa.inverse.estimate import Estimate
from pneusa.perturbative.objective import Watcher, unwatched
from pneusa.solvers.time_grid import TimeGrid


@dataclass
class History:
    """What a fit has done so far.

    Attributes:
        iterates: By the digest of a minimisation's inputs; tensors and plain values only.
        watch: Is told the figures of each iteration, once that is among the iterates.
        plans: See `Experiment`. They are not stored.
    """

    iterates: dict[str, dict[str, Any]] = field(default_factory=dict)
    watch: Watcher = unwatched
    plans: dict[str, TimeGrid] = field(default_factory=dict)

    def record(self, key: str, estimate: Estimate, *, is_done: bool) -> None:
        fields = [
            (vars(own.prior), torch.from_numpy(own.active), own.is_scaled)
            for own in estimate.fields
        ]
        self.iterates[key] = {
            "theta": dict(estimate.theta),
            "fields": fields,
            "is_large": bool(estimate.is_large),
            "spurious": float(estimate.spurious),
            "misfit": float(estimate.misfit),
            "is_done": is_done,
        }

    def recall(self, key: str, start: Estimate) -> tuple[Estimate, bool]:
        """The latest iterate from that start, and whether it is the last."""
        if (found := self.iterates.get(key)) is None:
            return start, False
        fields = tuple(
            replace(
                own,
                prior=replace(own.prior, **prior),
                active=active.cpu().numpy(),
                is_scaled=is_scaled,
            )
            for own, (prior, active, is_scaled) in zip(start.fields, found["fields"], strict=True)
        )
        theta = {name: value.cpu() for name, value in found["theta"].items()}
        rest = {name: found[name] for name in ("is_large", "spurious", "misfit")}
        return replace(start, theta=theta, fields=fields, **rest), found["is_done"]


def digest(settings: object, arrays: Iterable[np.ndarray]) -> str:
    found = hashlib.sha256(repr(settings).encode())
    for array in arrays:
        found.update(np.ascontiguousarray(array).data)
    return found.hexdigest()
