"""`fit` and `test`: LightningCLI turns flags and configs into a model, its data and options."""

from argparse import ArgumentError
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from torch.optim import Optimizer

from pneusa import runs
from pneusa.data import Custom
from pneusa.flags import condense, expand_arguments
from pneusa.models.base import Model
from pneusa.trainers import SEED, TRAINER_DEFAULTS, Options

_SECTIONS = ("trainer", "model", "data", "optimizer", "lr_scheduler")


class App(LightningCLI):
    """Parses flags, or a config's contents, and makes the objects. It runs nothing."""

    def __init__(self, settings: Sequence[str] | Mapping[str, Any], command: str = "fit") -> None:
        self.command = command
        try:
            with runs.quiet_lightning():
                super().__init__(
                    Model,
                    Custom,
                    args=dict(settings) if isinstance(settings, Mapping) else list(settings),
                    run=False,
                    subclass_mode_model=True,
                    subclass_mode_data=True,
                    save_config_callback=None,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                    seed_everything_default=SEED,
                    parser_kwargs={
                        "prog": f"pneusa {command}",
                        "exit_on_error": False,
                        "allow_abbrev": False,
                    },
                )
        except (ArgumentError, ValueError) as error:
            raise condense(error) from None

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
        parser.add_subclass_arguments(Model, "model")
        parser.add_subclass_arguments(Custom, "data", required=True)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--out", type=str | None, help="The run folder; by default a new one in runs/.")
        add("--ckpt_path", type=str | None, help="A checkpoint, its run folder, or best.")
        add("--save_figures", type=bool, default=True, help="Write figures/*.png.")
        add("--save_solution", type=bool, default=True, help="Write solution.nc.")
        add("--animate", type=bool, default=False, help="Write figures/fields.gif.")
        # LightningCLI would make them at once, and a network has no weights until it is sized.
        parser.add_optimizer_args((Optimizer,))
        parser.add_lr_scheduler_args()

    def _parse_ckpt_path(self) -> None:
        """Lightning would replace the model's flags by the checkpoint's. Here flags win."""

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        """`runs.run` makes the trainer, once it has the run's folder."""

    def options(self) -> Options:
        config = self.config
        parsed = yaml.safe_load(self.parser.dump(config, skip_unset=False))
        return Options(
            train=self.command == "fit",
            out=config.out,
            checkpoint=config.ckpt_path,
            seed=None if config.seed_everything is False else config.seed_everything,
            save_figures=config.save_figures,
            save_solution=config.save_solution,
            animate=config.animate,
            trainer=dict(vars(self.config_init.trainer)),
            sections={key: parsed[key] for key in _SECTIONS if parsed.get(key)},
        )


def run(arguments: Sequence[str]) -> Path:
    """Runs `fit …` or `test …` in this process, and returns the run folder."""
    command, *flags = expand_arguments(arguments)
    app = App(flags, command)
    options = app.options()
    options.summary = True
    assert app.datamodule is not None
    folder = runs.run(app.model, app.datamodule, options)
    assert folder is not None
    return folder
