"""The hook that all of these callbacks use."""

from collections.abc import Iterator, Mapping
from typing import Any

from lightning import Callback, LightningModule, Trainer

from pneusa.evaluation.evaluate import Evaluation
from pneusa.models.base import Model


class AfterTest(Callback):
    """Runs once a test has ended, on the first device. The numbers it returns join the metrics."""

    def measure(self, model: Model, evaluation: Evaluation) -> Mapping[str, Any]:
        raise NotImplementedError

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero or not isinstance(pl_module, Model):
            return
        assert pl_module.evaluation is not None
        found = self.measure(pl_module, pl_module.evaluation)
        pl_module.evaluation.metrics |= found
        for logger in trainer.loggers:
            logger.log_metrics(dict(_scalars(found)), step=pl_module.trained_steps)
            logger.save()


def _scalars(metrics: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for name, value in metrics.items():
        if isinstance(value, Mapping):
            yield from _scalars(value, f"{prefix}{name}/")
        elif isinstance(value, float):
            yield prefix + name, value
