"""A study file, read and checked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pneusa import config
from pneusa.errors import InputError, suggest
from pneusa.studies.layout import read_layout
from pneusa.studies.schema import Settings, listed, mapping, one_of, optional_number

GROUP_KEYS = ("config", "labels", "set", "sweep", "seeds", "seconds", "select")
STUDY_KEYS = (
    *("title", "about", "groups", "borrow", "budgets", "smaller_domain", "tables", "analyses"),
    *GROUP_KEYS,
)
ANALYSES = ("spectral_broadening", "wave_correlations")

# One value of a swept axis: its label, and the settings that it stands for.
Choice = tuple[Any, Settings]


@dataclass(frozen=True)
class Selection:
    """Take `key` from the best cell of `group`, among those that agree on the labels `per`."""

    group: str
    key: str
    lowest: str
    per: list[str]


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
    def label_names(self) -> set[str]:
        return {"group", "seed", *self.labels, *self.axes}


@dataclass(frozen=True)
class Cut:
    """One saving of a budget: on the cells `where`, keep only some, or change their settings."""

    statement: str
    where: Settings
    keep: Settings
    settings: Settings
    seconds: float | None


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    about: str
    groups: list[Group]
    budgets: dict[str, list[Cut]]
    tables: Settings
    analyses: list[str]
    # The budgets that keep the protocol on a smaller domain, which the report judges.
    smaller_domain: frozenset[str] = frozenset()

    def cuts(self, budget: str) -> list[Cut]:
        if budget not in self.budgets:
            raise InputError(
                f"The study '{self.name}' has no budget '{budget}'. {suggest(budget, self.budgets)}"
            )
        return self.budgets[budget]


def read_study(path: Path, *, borrowed: bool = False) -> Study:
    raw = mapping(config.read(path), path.name, STUDY_KEYS)
    shared = {key: raw[key] for key in GROUP_KEYS if key in raw}
    declared = mapping(raw.get("groups"), f"{path.name}: groups") or ({"all": {}} if shared else {})
    groups = [_group(name, shared, own, path) for name, own in declared.items()]
    budgets: dict[str, list[Cut]] = {"full": []}
    smaller_domain = set[str]()
    if "borrow" in raw:
        if borrowed:
            raise InputError(f"{path.name} borrows groups itself. Borrow from where they are set.")
        lent, lender = _borrow(raw["borrow"], path)
        groups, budgets, smaller_domain = lent + groups, lender.budgets, {*lender.smaller_domain}
    labels = {name for group in groups for name in group.label_names}
    for name, cuts in mapping(raw.get("budgets"), f"{path.name}: budgets").items():
        own = [_cut(cut, labels, path, name) for cut in listed(cuts)]
        budgets[name] = budgets.get(name, []) + own
        smaller_domain.discard(name)  # The lender can't vouch for these cuts.
    for name in listed(raw.get("smaller_domain", [])):
        smaller_domain.add(one_of(name, f"{path.name}: smaller_domain", [*budgets][1:]))
    place = f"{path.name}: analyses"
    analyses = [one_of(name, place, ANALYSES) for name in listed(raw.get("analyses", []))]
    if not groups and not analyses:
        raise InputError(f"{path.name} has nothing to run. Give it a 'config' and a 'sweep'.")
    _check_selections(groups, path)
    tables = mapping(raw.get("tables"), f"{path.name}: tables")
    for name, table in tables.items():
        for label in read_layout(name, table).label_names:
            one_of(label, f"{path.name}: a label in the table '{name}'", sorted(labels))
    title, about = str(raw.get("title", path.stem)), str(raw.get("about", ""))
    return Study(
        path.stem, title, about, groups, budgets, tables, analyses, frozenset(smaller_domain)
    )


def _group(name: str, shared: Settings, own: Any, path: Path) -> Group:
    place = f"{path.name}: group '{name}'"
    own = mapping(own, place, GROUP_KEYS)
    raw = shared | own
    for key in ("labels", "set", "sweep"):
        raw[key] = mapping(shared.get(key), f"{place}: {key}")
        raw[key] |= mapping(own.get(key), f"{place}: {key}")
    settings = ({"config": raw["config"]} if "config" in raw else {}) | raw["set"]
    seeds = listed(raw.get("seeds", []))
    if any(type(seed) is not int or seed < 0 for seed in seeds) or len(set(seeds)) < len(seeds):
        raise InputError(f"{place}: seeds must be distinct whole numbers, such as [42, 43, 44].")
    return Group(
        name=name,
        labels=raw["labels"],
        settings=_located(settings, path),
        axes={axis: _choices(axis, values, place, path) for axis, values in raw["sweep"].items()},
        seeds=seeds,
        seconds=optional_number(raw.get("seconds"), f"{place}: seconds"),
        selection=_selection(raw["select"], f"{place}: select") if "select" in raw else None,
    )


def _choices(axis: str, values: Any, place: str, path: Path) -> list[Choice]:
    choices: list[Choice] = []
    if isinstance(values, list):
        choices = [(value, {axis: value}) for value in values]
    elif isinstance(values, dict) and all(isinstance(item, dict) for item in values.values()):
        choices = [(label, mapping(item, place)) for label, item in values.items()]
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
    return [(label, _located(settings, path)) for label, settings in choices]


def _located(settings: Settings, path: Path) -> Settings:
    """A config is named relative to the study file, and cells may run anywhere."""
    if "config" not in settings:
        return settings
    return settings | {"config": str(config.find(str(settings["config"]), beside=path.parent))}


def _selection(raw: Any, place: str) -> Selection:
    raw = mapping(raw, place, ("from", "key", "lowest", "per"))
    if missing := [key for key in ("from", "key", "lowest") if key not in raw]:
        raise InputError(f"{place} needs '{missing[0]}'.")
    per = [str(name) for name in listed(raw.get("per", []))]
    return Selection(str(raw["from"]), str(raw["key"]), str(raw["lowest"]), per)


def _check_selections(groups: list[Group], path: Path) -> None:
    sources = {group.name: group for group in groups if group.selection is None}
    for group in groups:
        if group.selection is not None:
            place = f"{path.name}: group '{group.name}': select"
            source = sources[one_of(group.selection.group, f"{place}: from", sources)]
            for name in group.selection.per:
                one_of(name, f"{place}: per", sorted(source.label_names & group.label_names))
            swept = {key for axis in source.axes.values() for _, chosen in axis for key in chosen}
            one_of(group.selection.key, f"{place}: key", sorted(swept))


def _cut(raw: Any, labels: set[str], path: Path, budget: str) -> Cut:
    place = f"{path.name}: budget '{budget}'"
    if budget == "full":
        raise InputError(f"{place} is the study as declared. Give the cuts another name.")
    raw = mapping(raw, place, ("cuts", "where", "keep", "set", "seconds"))
    if not raw.get("cuts"):
        raise InputError(f"{place}: say in words what each entry cuts, under 'cuts'.")
    return Cut(
        statement=str(raw["cuts"]),
        where=mapping(raw.get("where"), f"{place}: where", sorted(labels)),
        keep=mapping(raw.get("keep"), f"{place}: keep", sorted(labels)),
        settings=_located(mapping(raw.get("set"), f"{place}: set"), path),
        seconds=optional_number(raw.get("seconds"), f"{place}: seconds"),
    )


def _borrow(raw: Any, path: Path) -> tuple[list[Group], Study]:
    place = f"{path.name}: borrow"
    raw = mapping(raw, place, ("from", "groups"))
    if "from" not in raw:
        raise InputError(f"{place} needs 'from', a study file.")
    lender = read_study(config.find(str(raw["from"]), beside=path.parent), borrowed=True)
    groups = {group.name: group for group in lender.groups}
    names = listed(raw.get("groups", list(groups)))
    return [groups[one_of(name, f"{place}: groups", groups)] for name in names], lender
