"""`fit` and `test`: LightningCLI makes the model and the trainer's objects, a schema the data."""

import json
import re
from argparse import ArgumentError
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from torch.optim import Optimizer

from pneusa import config
from pneusa.app import runs
from pneusa.app.flags import Command
from pneusa.app.messages import quiet_lightning
from pneusa.app.trainers import SEED, TRAINER_DEFAULTS, Options
from pneusa.config.classes import keywords_of
from pneusa.data import Custom
from pneusa.errors import InputError, PneusaError
from pneusa.models.base import Model
from pneusa.problem.schema import CaseSettings
from pneusa.progress import say
from pneusa.spaces.precision import dtype_of

_CLASSES = ("model", "optimizer", "lr_scheduler")
_OWN = ("out", "ckpt_path", "seed_everything", "save_figures", "save_solution", "animate")


def run(command: Command) -> Path | None:
    flags = [flag if text is None else f"{flag}={text}" for flag, text in command.unread_flags()]
    if precision := dict(command.flags).get("--trainer.precision"):
        dtype_of(precision)
    app = App(command.contents, flags, command.name)
    return runs.run(app.model, app.data, app.options(summary=True))


class App(LightningCLI):
    """Makes the objects of a merged config and further flags. It runs nothing."""

    def __init__(
        self, contents: Mapping[str, Any], flags: Sequence[str] = (), command: str = "fit"
    ) -> None:
        others = dict(contents)
        self.command, self._data = command, others.pop("data")
        config.import_class(others["model"]["class_path"], "pneusa.models", Model, "model")
        try:
            with quiet_lightning():
                super().__init__(
                    args=[f"--config={json.dumps(others)}", *flags],
                    run=False,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                    seed_everything_default=SEED,
                    parser_kwargs={
                        "prog": f"pneusa {command}",
                        "exit_on_error": False,
                        "allow_abbrev": False,
                        "print_config": None,
                    },
                )
        except (ArgumentError, ValueError) as error:
            raise self._misplaced(others, flags, error) or _shortened(error) from None

    def _misplaced(
        self, contents: Mapping[str, Any], flags: Sequence[str], error: Exception
    ) -> InputError | None:
        """For a flag or a config's key that is misspelt, or lacks its section."""
        known = [*(f"data.{name}" for name in CaseSettings.model_fields), *_CLASSES]
        known += [*(f"trainer.{name}" for name in keywords_of(Trainer)), *_OWN]
        known += [f"model.{name}" for name in config.STEPPING]
        typed = [flag.partition("=")[0].removeprefix("--").removesuffix("+") for flag in flags]
        for name in (*typed, *contents):
            section, *rest = name.split(".")
            is_known = section in (*_CLASSES, "data") or ".".join([section, *rest[:1]]) in known
            if not is_known and name != "trainer" and name in str(error):
                close = [key for key in known if key.partition(".")[2] == name]
                if close := close or get_close_matches(name, known, n=1):
                    return InputError(f"There is no setting '{name}'. Did you mean '{close[0]}'?")
        return None

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
        parser.add_subclass_arguments(Model, "model")
        parser.add_subclass_arguments(Custom, "data")  # For the help alone.
        # Not made here, as a network has no weights until it is sized.
        parser.add_optimizer_args((Optimizer,))
        parser.add_lr_scheduler_args()
        add = parser.add_argument
        add("--out", type=str | None, help="The run folder; by default a new one in runs/.")
        add("--ckpt_path", type=str | None, help="A checkpoint, its run folder, or best.")
        add("--save_figures", type=bool, default=True, help="Write figures/*.png.")
        add("--save_solution", type=bool, default=True, help="Write solution.nc.")
        add("--animate", type=bool, default=False, help="Write figures/fields.gif.")
        add("--print_config", action="store_true", help="Show every setting, and run nothing.")

    def instantiate_classes(self) -> None:
        """All but the trainer, which `runs.run` makes once it has the run's folder."""
        kind = config.import_class(self._data["class_path"], "pneusa.data", Custom, "data")
        arguments = config.with_defaults(kind, self._data["init_args"], "data")
        self._parsed = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        if self._parsed.pop("print_config"):
            self._parsed["data"] = {"class_path": config.path_of(kind), "init_args": arguments}
            say(yaml.safe_dump(self._parsed, sort_keys=False, allow_unicode=True).rstrip())
            raise SystemExit(0)
        self.config_init = self.parser.instantiate(self.config)
        self.data, self.model = kind(**self._data["init_args"]), self.config_init.model

    def options(self, *, summary: bool = False) -> Options:
        given, parsed = self.config, self._parsed
        return Options(
            train=self.command == "fit",
            out=given.out,
            checkpoint=given.ckpt_path,
            seed=None if given.seed_everything is False else given.seed_everything,
            save_figures=given.save_figures,
            save_solution=given.save_solution,
            animate=given.animate,
            summary=summary,
            trainer=dict(vars(self.config_init.trainer)),
            sections={key: parsed[key] for key in ("trainer", *_CLASSES) if parsed.get(key)},
        )


def _shortened(error: BaseException) -> PneusaError:
    """Our own error if jsonargparse wrapped one, and else the gist of its text."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, PneusaError):
            return cause
        cause = cause.__cause__ or cause.__context__
    text = str(error)
    keys = [key for key in re.findall(r'Parser key "([\w.]+)"', text) if key != "init_args"]
    expected = re.findall(
        r"Expected an? (?:<class '|typing\.)?(.+?)(?:'>)?(?:\. Got value.*)?$", text, re.M
    )
    given = re.findall(r"(?:Given value|Got value): (.*)", text)
    specific = re.findall(
        r"(?im)^[\s-]*(.*(?:not accepted|not expected|required|import|subclass|unrecognized).*)$",
        text,
    )
    if specific:
        # Of a setting that may be of two classes, one complaint is only that it is not the other.
        gist = ([line for line in specific if "subclass of Reduce" not in line] or specific)[-1]
    elif expected and given:
        kinds = [kind for kind in dict.fromkeys(expected) if kind != "NoneType"]
        gist = f"expected {' or '.join(kinds)}, but got {given[0]}"
    else:
        gist = " ".join(text.split())
    where = f"{'.'.join(keys).replace('.init_args', '')}: " if keys else ""
    listing = f"--{keys[0]}.help CLASS" if keys and keys[0] in _CLASSES else "--help"
    return InputError(
        f"{where}{gist[:300].rstrip('.')}. See `pneusa fit {listing}` for the settings."
    )
