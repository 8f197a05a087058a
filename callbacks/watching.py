"""What a run shows as it goes: TensorBoard's pictures and comparisons, and lines of progress."""

from collections.abc import Iterator, Mapping
from time import monotonic
from typing import Any

import numpy as np
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib import colormaps
from PIL import Image, ImageDraw
from torch.utils.tensorboard.summary import hparams

from pneusa import progress
from pneusa.evaluation.evaluate import Evaluation
from pneusa.models.base import Model
from pneusa.perturbative.objective import Picture

from .base import AfterTest

_SIZE, _CAPTION = (350, 240), 30
_CONSTANTS_IN_A_LINE = 6


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]


class LossChart(Callback):
    """Puts the training and validation losses into one chart of TensorBoard's Custom Scalars."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        found = getattr(pl_module, "validation", None)
        # Without a `train_loss`, the optimiser's own loss is the one that compares.
        training = "loss" if found and found.train_loss is None else "train_loss"
        chart = {"training and validation": ["Multiline", [f"^{training}$", "^val_loss$"]]}
        for board in _boards(trainer):
            board.experiment.add_custom_scalars({"Loss": chart})


class FormulaText(AfterTest):
    """Adds the formula that was found to TensorBoard's Text tab."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        formula = evaluation.metrics.get("formula", {})
        lines = [
            f"add to data.equations.{field}:  {text}"
            for field, text in formula.get("terms", {}).items()
        ]
        lines += [f"{name} = {value:.8g}" for name, value in formula.get("constants", {}).items()]
        for board in _boards(model.trainer) if lines else ():
            # Indented as code, or Markdown would take the stars for emphasis.
            text = "\n".join(f"    {line}" for line in lines)
            board.experiment.add_text("formula", text, model.trained_steps)
        return {}


class ResidualPictures(Callback):
    """At each validation, adds the image `residual` to TensorBoard."""

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, Model) and (found := pl_module.validation) and found.picture:
            for board in _boards(trainer):
                image, step = _drawn(found.picture), pl_module.trained_steps
                board.experiment.add_image("residual", image, step, dataformats="HWC")


def _drawn(picture: Picture) -> np.ndarray:
    """By Pillow, as a figure with axes takes as long as a small problem's validation."""
    values = np.ma.masked_invalid(picture.values).T[::-1]
    # The few largest values would leave all others white.
    sizes = np.abs(values.compressed())
    largest = float(np.quantile(sizes, 0.99) or sizes.max()) if sizes.size else 0.0
    colours = colormaps["RdBu_r"].with_extremes(bad="#bbbbbb")
    field = Image.fromarray(colours(0.5 + 0.5 * values / (largest or 1), bytes=True))
    image = Image.new("RGB", (_SIZE[0], _SIZE[1] + _CAPTION), "white")
    image.paste(field.resize(_SIZE, Image.Resampling.NEAREST), (0, _CAPTION))
    across, up = (f"{n} from {low:.4g} to {high:.4g}" for n, (low, high) in picture.ranges.items())
    caption = (
        f"{picture.title}: blue < {-largest:.2g}, red > {largest:.2g}\nacross: {across}; up: {up}"
    )
    ImageDraw.Draw(image).text(
        (4, 1), caption.encode("latin-1", "replace").decode("latin-1"), "black"
    )
    return np.asarray(image)


class Comparison(AfterTest):
    """Enters the run in TensorBoard's HParams tab, with its settings named as flags."""

    def measure(self, model: Model, evaluation: Evaluation) -> dict[str, Any]:
        metrics = evaluation.metrics
        final = {
            "error": metrics.get("error", {}).get(evaluation.method, {}).get("all"),
            "gain": metrics.get("gain", {}).get("all"),
            "training_seconds": metrics["seconds"].get("training"),
            "val_gain": model.validation and model.validation.gain,
            "val_loss": model.validation and model.validation.loss,
        }
        # The tab shows the first five scalars in the alphabet.
        shown = {f"_final/{name}": value for name, value in final.items() if value is not None}
        for board in _boards(model.trainer):
            board.log_metrics(shown, model.trained_steps)
            settings = {**dict(_flags(dict(board.hparams))), "steps": model.trained_steps}
            # `log_hyperparams` would add a list of columns, of which TensorBoard takes one run's
            # for all. Without any, it joins the runs' settings and puts those that differ first.
            for summary in hparams(settings, {})[1:]:
                board.experiment.file_writer.add_summary(summary)
        return {}


def _flags(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        name = prefix if key in ("class_path", "init_args") else f"{prefix}.{key}".lstrip(".")
        if isinstance(value, Mapping):
            yield from _flags(value, name)
        elif key == "class_path":
            yield name, value.rpartition(".")[2]
        elif value is not None:
            yield name, value if isinstance(value, int | float) else str(value)


class ProgressLines(ProgressBar):
    """For a log file: a line at each validation, and else one now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._is_enabled, self._said = True, monotonic()

    def disable(self) -> None:
        self._is_enabled = False

    def enable(self) -> None:
        self._is_enabled = True

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if monotonic() - self._said > progress.SECONDS_BETWEEN_LINES:
            self._say(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._say(trainer, pl_module)

    def _say(self, trainer: Trainer, model: LightningModule) -> None:
        self._said, metrics = monotonic(), trainer.progress_bar_metrics
        place = f"step {trainer.global_step}" + f" of {trainer.max_steps}" * (trainer.max_steps > 0)
        if self._is_enabled and metrics:
            figures = ", ".join(f"{name} {value:.3g}" for name, value in metrics.items())
            progress.say(f"{place if model.automatic_optimization else 'least squares'}: {figures}")


class IterationLines(Callback):
    """Prints the iteration, the misfit and the constants of a long least-squares fit."""

    def __init__(self) -> None:
        self._started, self._due = monotonic(), progress.SECONDS_TO_FIRST_ITERATION

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._started, self._due = monotonic(), progress.SECONDS_TO_FIRST_ITERATION

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self.on_fit_start(trainer, pl_module)  # An optimiser's steps show their own progress.

    def on_iteration(self, model: Model) -> None:
        """A model calls this after each iteration of least squares."""
        if (seconds := monotonic() - self._started) < self._due:
            return
        pause = max(progress.SECONDS_TO_FIRST_ITERATION, seconds / 4)
        self._due = seconds + min(pause, progress.SECONDS_BETWEEN_LINES)
        state, figures = model.iteration_state(), []
        if running := [own for own in state.get("iterates", {}).values() if not own["is_done"]]:
            theta = running[-1]["theta"]
            figures = [f"{n} = {float(value):.5g}" for n, value in theta.items() if not value.dim()]
            figures[_CONSTANTS_IN_A_LINE:] = ["..."] * (len(figures) > _CONSTANTS_IN_A_LINE)
            figures.insert(0, f"misfit {running[-1]['misfit']:.4g}")
        place = f"least squares, iteration {state['iterations']} after {seconds:.0f} s"
        model.say(f"{place}: {', '.join(figures)}" if figures else place)
