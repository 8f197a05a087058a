"""What a run on several devices needs beyond Lightning's own."""

import signal
import threading
from datetime import timedelta

import torch
from lightning import Callback, LightningModule, Trainer

# Whatever started the processes ends them all when one fails, so no timeout has to.
_PATIENCE = timedelta(days=365)


class WaitForSolves(Callback):
    """Devices with nothing left to score wait here, where the strategy's timeout doesn't apply."""

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.world_size > 1:
            self._group = torch.distributed.new_group(backend="gloo", timeout=_PATIENCE)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.world_size > 1:
            torch.distributed.all_reduce(torch.zeros(1), group=self._group)
            torch.distributed.destroy_process_group(vars(self).pop("_group"))


class KeepSignalHandler(Callback):
    """Puts back the SIGTERM handler that Lightning's replaces, as that waits for other devices."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def _restore(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread() and self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)

    on_sanity_check_start = on_train_start = on_test_start = _restore
