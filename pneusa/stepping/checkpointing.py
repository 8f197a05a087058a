"""Gradients through many steps within a budget of memory (Griewank and Walther, 2008, ch. 12)."""

from collections.abc import Callable
from math import sqrt

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from pneusa.errors import PneusaError
from pneusa.machine.memory import free_memory, release_freed_memory
from pneusa.values import is_wrapped

# From a state to those after some steps.
Segment = Callable[[Tensor], list[Tensor]]

# Of a budget, what stored steps may take. The rest is for the graph, the outputs and the allocator.
_STORED_SHARE = 0.4
_SEGMENTS_BETWEEN_RELEASES = 16


class Checkpointing:
    """Takes segments of steps under autograd, and stores what the first ones' adjoint needs.

    Once the budget is spent, it keeps a segment's first state alone, and the backward pass computes
    the segment again. The budget is in bytes, and by default half of the device's free memory.
    """

    def __init__(self, budget: float | None, device: torch.device, steps: int) -> None:
        self._left = self._allowed = _STORED_SHARE * (budget or free_memory(device) / 2)
        self._steps, self._segments, self._per_step = steps, 0, 0
        self._measured: list[dict[int, int]] = []

    def steps_at_once(self, state: Tensor) -> int:
        """For segments that are computed again, the length that takes the least memory in all."""
        if self._left >= 0 or not self._per_step:
            return 1
        return max(1, round(sqrt(self._steps * state.nbytes / self._per_step)))

    def __call__(self, segment: Segment, state: Tensor, stored: int | None = None) -> list[Tensor]:
        """`stored` is the bytes that the segment's adjoint needs, if they are known."""
        # `torch.func` allows no checkpoint.
        if not state.requires_grad or state.is_meta or is_wrapped(state):
            return segment(state)
        if stored is None and len(self._measured) < 2:
            return self._measure(segment, state)
        self._left -= self._per_step if stored is None else stored
        self._segments += 1
        if self._segments % _SEGMENTS_BETWEEN_RELEASES == 0 and self._left < 0.75 * self._allowed:
            release_freed_memory()
            state.register_hook(lambda _: release_freed_memory())
        if self._left >= 0:
            return segment(state)
        with set_checkpoint_early_stop(False):
            return checkpoint(_repeatable(segment), state, use_reentrant=False)

    def _measure(self, segment: Segment, state: Tensor) -> list[Tensor]:
        """Two steps, as what both of them store, such as weights, costs nothing per step."""
        sizes: dict[int, int] = {}

        def note(saved: Tensor) -> Tensor:
            storage = saved.untyped_storage()
            sizes[storage.data_ptr()] = storage.nbytes()
            return saved.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
            states = segment(state)
        self._measured.append(sizes)
        self._per_step = sum(size for at, size in sizes.items() if at not in self._measured[0])
        return states


def _repeatable(segment: Segment) -> Segment:
    """The segment, which fails if it gives another result the second time."""
    changes: list[Tensor] = []

    def checked(state: Tensor) -> list[Tensor]:
        states = segment(state)
        changes.append(torch.linalg.vector_norm(states[-1].detach() - state.detach()))
        rounding = torch.finfo(changes[0].dtype).eps ** 0.5
        if changes[1:] and (changes.pop() - changes[0]).abs() > rounding * changes[0]:
            raise PneusaError(
                "The closure reads a value from outside its module, which has changed since the "
                "solve. Make that value an attribute of the module, or raise memory_budget."
            )
        return states

    return checked
