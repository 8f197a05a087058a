"""Gradients through many steps within a memory budget."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

_BUDGET_BYTES = 1.25e9


class StoreThenRecompute:
    """Stores the stages of as many steps as fit the budget; gradients redo the later steps."""

    def __init__(self) -> None:
        self._stored, self._per_step = 0, 0
        self._measured: list[dict[int, int]] = []

    def __call__(self, advance: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        self._stored += 1
        if len(self._measured) < 2 and not state.is_meta:
            return self._measure(advance, state)
        if self._stored * self._per_step > _BUDGET_BYTES:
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
