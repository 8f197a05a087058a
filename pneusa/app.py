"""`fit` and `test`: LightningCLI, with a run folder around it."""

import logging
import os
import warnings
from argparse import ArgumentError
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning import Trainer
from lightning.fabric.utilities.rank_zero import rank_zero_only
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from pneusa import runs
from pneusa.data.module import PDEData
from pneusa.describe import describe
from pneusa.errors import InputError, PneusaError, PneusaWarning
from pneusa.flags import condense, expand_arguments
from pneusa.models.base import Model

# DDP starts the program again for each device, and tells it this way where the run goes.
_FOLDER_VARIABLE = "PNEUSA_RUN_FOLDER"
_IRRELEVANT_WARNINGS = (
    "args parameter is intended",
    "does not have many workers",
    "has `__len__` defined",
    "smaller than the logging interval",
    "LeafSpec",
    "exists and is not empty",
    "The dirpath has changed",
    "resuming from a checkpoint that ended before the epoch ended",
    "it is recommended to use `Trainer.devices=1",
    "sync_dist=True",
)


class App(LightningCLI):
    """`objects` replace the config's `model` or `data`, and `trainer` adds to its options."""

    def __init__(
        self,
        arguments: Sequence[str],
        *,
        summary: bool = True,
        objects: Mapping[str, Any] | None = None,
        trainer: Mapping[str, Any] | None = None,
    ) -> None:
        self.objects, self.trainer_options = dict(objects or {}), dict(trainer or {})
        if "data" not in self.objects:
            arguments = expand_arguments(arguments)
        self.folder: Path | None = None
        self.summary, self.warnings = summary, list[str]()
        parser = {"exit_on_error": False, "allow_abbrev": False}
        try:
            with _noting_warnings(self.warnings.append), _quiet_lightning():
                super().__init__(
                    Model,
                    PDEData,
                    args=list(arguments),
                    subclass_mode_model=True,
                    subclass_mode_data=True,
                    save_config_callback=None,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                    seed_everything_default=runs.SEED,
                    parser_kwargs={
                        "prog": "pneusa",
                        **parser,
                        "fit": {**parser},
                        "test": {**parser},
                    },
                )
        except ArgumentError as error:
            raise condense(error) from None
        except MisconfigurationException as error:
            raise InputError(f"trainer: {error}") from None
        except SIGTERMException:
            raise PneusaError("The run was terminated.") from None

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        # Checkpoints always load with weights_only, and the summary replaces `verbose`.
        usual = LightningCLI.subcommands()
        return {name: usual[name] | {"weights_only", "verbose"} for name in ("fit", "test")}

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults(
            {f"trainer.{key}": value for key, value in runs.TRAINER_DEFAULTS.items()}
        )
        parser.add_subclass_arguments(Model, "model")
        parser.add_subclass_arguments(PDEData, "data", required="data" not in self.objects)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--out", type=str | None, help="The run folder; by default a new one in runs/."
        )
        for name, what in (("figures", "figures/*.png"), ("solution", "solution.nc")):
            parser.add_argument(f"--save_{name}", type=bool, default=True, help=f"Write {what}.")

    def _parse_ckpt_path(self) -> None:
        """Lightning would replace the model's flags by the checkpoint's. Here flags win."""

    @property
    def options(self) -> Namespace:
        return self.config[self.subcommand]

    def before_instantiate_classes(self) -> None:
        options = self.options
        if options.ckpt_path is not None:
            options.ckpt_path = str(runs.checked_checkpoint(options.ckpt_path))
        for key in self.objects:
            options[key] = None

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            raise condense(error) from None

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self.options
        self.model = self.objects.get("model", self.model)
        self.datamodule = self.objects.get("data", self.datamodule)
        if getattr(rank_zero_only, "rank", 0) == 0:
            root = Path(options.trainer.default_root_dir or "runs")
            self.folder = runs.new_folder(options.out, root, type(self.datamodule).__name__)
            os.environ[_FOLDER_VARIABLE] = str(self.folder)
        else:
            self.folder = Path(os.environ.get(_FOLDER_VARIABLE) or options.out or "runs").resolve()
        return runs.make_trainer(
            vars(self.config_init[self.subcommand].trainer) | self.trainer_options,
            self.folder,
            figures=options.save_figures,
            solution=options.save_solution,
            summary=self.summary,
            warnings=self.warnings,
        )

    def fit(self, model: Model, datamodule: PDEData, ckpt_path: str | None) -> None:
        self._execute(model, datamodule, ckpt_path, train=True)

    def test(self, model: Model, datamodule: PDEData, ckpt_path: str | None) -> None:
        self._execute(model, datamodule, ckpt_path, train=False)

    def _execute(self, model: Model, data: PDEData, checkpoint: str | None, *, train: bool) -> None:
        assert self.folder is not None
        saved = yaml.safe_load(self._parser(self.subcommand).dump(self.options, skip_unset=False))
        saved = {key: value for key, value in saved.items() if key != "out"} | describe(
            self.objects
        )
        saved["trainer"] |= describe(self.trainer_options)
        with runs.recording(self.folder, saved, self.trainer):
            for logger in self.trainer.loggers:
                logger.log_hyperparams(
                    {key: saved[key] for key in ("model", "data", "seed_everything")}
                )
            runs.execute(self.trainer, model, data, checkpoint, train=train)


def run(arguments: Sequence[str]) -> Path:
    """Runs `fit …` or `test …` in this process, and returns the run folder."""
    folder = App(arguments).folder
    assert folder is not None
    return folder


@contextmanager
def _noting_warnings(note: Callable[[str], None]) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", PneusaWarning)
        usual, seen = warnings.showwarning, set()

        def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if str(message) not in seen:
                seen.add(str(message))
                usual(message, category, *place)
                if category is PneusaWarning:
                    note(str(message))

        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's tips are about data loaders and services that these runs don't have."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    for text in _IRRELEVANT_WARNINGS:
        warnings.filterwarnings("ignore", message=f"(?s).*{text}")
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
