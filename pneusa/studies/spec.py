"""A study file, read and checked."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pneusa import config
from pneusa.errors import InputError, suggest, warn
from pneusa.studies.layout import read_layout
from pneusa.studies.schema import Cut, GroupSettings, Selection, Settings, StudySettings, matches

# One value of a swept axis: its label, and the settings that it stands for.
Choice = tuple[Any, Settings]


@dataclass(frozen=True)
class Group:
    name: str
    labels: Settings
    settings: Settings
    axes: dict[str, list[Choice]]
    seeds: list[int]
    seconds: float | None
    selection: Selection | None

    @property
    def label_values(self) -> dict[str, list[Any]]:
        """By label, the values that its cells have."""
        fixed = {name: [value] for name, value in ({"group": self.name} | self.labels).items()}
        swept = {axis: [name for name, _ in choices] for axis, choices in self.axes.items()}
        return fixed | swept | {"seed": self.seeds}


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    about: str
    groups: list[Group]
    budgets: dict[str, list[Cut]]
    tables: Settings
    analyses: list[str]
    # The budgets that the report judges: the full training, on a smaller domain or in fewer runs.
    smaller_domain: frozenset[str] = frozenset()

    def cuts(self, budget: str) -> list[Cut]:
        if budget not in self.budgets:
            raise InputError(
                f"The study '{self.name}' has no budget '{budget}'. {suggest(budget, self.budgets)}"
            )
        return self.budgets[budget]


def read_study(path: Path, *, borrowed: bool = False) -> Study:
    read = StudySettings.read(config.read(path), f"{path.name}:")
    shared = read.model_fields_set & GroupSettings.model_fields.keys()
    declared = read.groups or ({"all": GroupSettings()} if shared else {})
    groups = [_group(name, read, own, path) for name, own in declared.items()]
    budgets: dict[str, list[Cut]] = {"full": []}
    smaller_domain = set[str]()
    if loan := read.borrow:
        if borrowed:
            raise InputError(f"{path.name} borrows groups itself. Borrow from where they are set.")
        lender = read_study(config.find(loan.lender, beside=path.parent), borrowed=True)
        offered = {group.name: group for group in lender.groups}
        names = list(offered) if loan.groups is None else loan.groups
        _check(names, offered, f"{path.name}: borrow.groups")
        groups = [offered[name] for name in names] + groups
        budgets, smaller_domain = lender.budgets, {*lender.smaller_domain}
    labels = sorted({name for group in groups for name in group.label_values})
    for name, cuts in read.budgets.items():
        place = f"{path.name}: budgets.{name}"
        if name == "full":
            raise InputError(f"{place} is the study as declared. Give the cuts another name.")
        for cut in cuts:
            _check([*cut.where, *cut.keep], labels, f"{place}: a label")
            _warn_of_unmatched(cut, groups, place)
            cut.settings = _located(cut.settings, path)
        budgets[name] = budgets.get(name, []) + cuts
        smaller_domain.discard(name)  # The lender can't vouch for these cuts.
    _check(read.smaller_domain, [*budgets][1:], f"{path.name}: smaller_domain")
    if not groups and not read.analyses:
        raise InputError(f"{path.name} has nothing to run. Give it a 'config' and a 'sweep'.")
    _check_selections(groups, path)
    for name, table in read.tables.items():
        _check(read_layout(name, table).label_names, labels, f"{path.name}: tables.{name}: a label")
    return Study(
        name=path.stem,
        title=read.title or path.stem,
        about=read.about,
        groups=groups,
        budgets=budgets,
        tables=read.tables,
        analyses=list(read.analyses),
        smaller_domain=frozenset({*smaller_domain, *read.smaller_domain}),
    )


def _check(names: Collection[str], known: Collection[str], place: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{place} can't be {name!r}. {suggest(name, known)}")


def _warn_of_unmatched(cut: Cut, groups: list[Group], place: str) -> None:
    for label, wanted in [*cut.where.items(), *cut.keep.items()]:
        values = [value for group in groups for value in group.label_values.get(label, [])]
        if values and not any(matches({label: value}, {label: wanted}) for value in values):
            known = dict.fromkeys(map(str, values))
            warn(f"{place}: no cell has {label} = {wanted}. Choose from: {', '.join(known)}.")


def _group(name: str, study: GroupSettings, own: GroupSettings, path: Path) -> Group:
    """A group adds to the study's labels, settings and sweep, and replaces its other keys."""
    place, both = f"{path.name}: group '{name}'", study.model_copy(update=own.given())
    settings = ({"config": both.config} if both.config else {}) | study.set | own.set
    sweep = study.sweep | own.sweep
    return Group(
        name=name,
        labels=study.labels | own.labels,
        settings=_located(settings, path),
        axes={axis: _choices(axis, values, place, path) for axis, values in sweep.items()},
        seeds=both.seeds,
        seconds=both.seconds,
        selection=both.select,
    )


def _choices(axis: str, values: Any, place: str, path: Path) -> list[Choice]:
    choices: list[Choice] = []
    if isinstance(values, list):
        choices = [(value, {axis: value}) for value in values]
    elif isinstance(values, dict) and all(isinstance(item, dict) for item in values.values()):
        choices = list(values.items())
    elif isinstance(values, dict) and all(isinstance(item, list) for item in values.values()):
        if len({len(item) for item in values.values()}) > 1:
            raise InputError(f"{place}: the lists under '{axis}' must have the same length.")
        rows = zip(*values.values(), strict=True)
        choices = [(row[0], dict(zip(map(str, values), row, strict=True))) for row in rows]
    if not choices:
        raise InputError(
            f"{place}: the sweep over '{axis}' needs a list of values, such as [31, 51], "
            "lists that vary together, or named sets of settings."
        )
    return [
        (str(label) if isinstance(label, dict | list) else label, _located(settings, path))
        for label, settings in choices
    ]


def _located(settings: Settings, path: Path) -> Settings:
    """A config is named relative to the study file, and cells may run anywhere."""
    if "config" not in settings:
        return settings
    return settings | {"config": str(config.find(str(settings["config"]), beside=path.parent))}


def _check_selections(groups: list[Group], path: Path) -> None:
    sources = {group.name: group for group in groups if group.selection is None}
    for group in groups:
        if selection := group.selection:
            place = f"{path.name}: group '{group.name}': select"
            _check([selection.group], sources, f"{place}.from")
            source = sources[selection.group]
            shared = source.label_values.keys() & group.label_values.keys()
            _check(selection.per, sorted(shared), f"{place}.per")
            swept = {key for axis in source.axes.values() for _, chosen in axis for key in chosen}
            _check([selection.key], sorted(swept), f"{place}.key")
