"""Gradients through many steps within a memory budget."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pneusa.numerics.storage import release_freed_memory

_BUDGET_BYTES = 0.9e9
_STEPS_BETWEEN_RELEASES = 16


class StoreThenRecompute:
    """Stores the stages of as many steps as fit the budget; gradients redo the later steps."""

    def __init__(self) -> None:
        self._steps, self._per_step = 0, 0
        self._measured: list[dict[int, int]] = []

    def __call__(self, advance: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        self._steps += 1
        if self._steps % _STEPS_BETWEEN_RELEASES == 0 and state.requires_grad:
            release_freed_memory()
            state.register_hook(lambda _: release_freed_memory())
        if len(self._measured) < 2 and not state.is_meta:
            return self._measure(advance, state)
        if self._steps * self._per_step > _BUDGET_BYTES:
            return checkpoint(advance, state, use_reentrant=False)
        return advance(state)

    def _measure(self, advance: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        """Two steps, as what both of them store, such as weights, costs nothing per step."""
        sizes: dict[int, int] = {}

        def note(saved: Tensor) -> Tensor:
            storage = saved.untyped_storage()
            sizes[storage.data_ptr()] = storage.nbytes()
            return saved.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
            state = advance(state)
        self._measured.append(sizes)
        self._per_step = sum(size for at, size in sizes.items() if at not in self._measured[0])
        return state
