"""From a study and a budget to its cells."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from pneusa.errors import InputError
from pneusa.studies.cell import Cell
from pneusa.studies.schema import Cut, Selection, matches
from pneusa.studies.spec import Group, Study
from pneusa.studies.store import CellStore


def expand(study: Study, budget: str) -> list[Cell]:
    """All cells, with those that the budget leaves out marked.

    Every group's first seed comes before any second one, so an unfinished study is of use.
    """
    cuts = study.cuts(budget)
    ranked = [pair for group in study.groups for pair in _cells_by_seed_rank(group)]
    return [_apply(cuts, cell) for _, cell in sorted(ranked, key=lambda pair: pair[0])]


def outcomes(cell: Cell, selection: Selection, cells: list[Cell]) -> list[tuple[Cell, Cell]]:
    """Each candidate, and what the cell becomes if that is selected."""
    wanted = {"group": selection.group} | {name: [cell.labels[name]] for name in selection.per}
    return [
        (own, replace(cell, settings=cell.settings | {selection.key: own.settings[selection.key]}))
        for own in cells
        if not own.left_out_by and matches(own.labels, wanted)
    ]


def select(cell: Cell, selection: Selection, cells: list[Cell], store: CellStore) -> Cell | None:
    """The cell with its selected setting, or None if no candidate has a score."""
    scored = [
        (score, chosen)
        for candidate, chosen in outcomes(cell, selection, cells)
        if isinstance(score := store.metrics(candidate.key).get(selection.lowest), int | float)
    ]
    return min(scored, key=lambda pair: pair[0])[1] if scored else None


def _cells_by_seed_rank(group: Group) -> Iterator[tuple[int, Cell]]:
    seeds: list[int | None] = [*group.seeds] or [None]
    for (rank, seed), choices in product(enumerate(seeds), product(*group.axes.values())):
        labels = {"group": group.name, **group.labels}
        settings = dict(group.settings)
        for axis, (label, chosen) in zip(group.axes, choices, strict=True):
            labels[axis] = label
            settings |= chosen
        if seed is not None:
            labels["seed"] = settings["seed_everything"] = seed
        if "config" not in settings:
            raise InputError(f"The group '{group.name}' needs a 'config', such as klein_gordon.")
        yield rank, Cell(labels, settings.pop("config"), settings, seconds=group.seconds)


def _apply(cuts: list[Cut], cell: Cell) -> Cell:
    for cut in cuts:
        if not matches(cell.labels, cut.where):
            continue
        if not matches(cell.labels, {k: v for k, v in cut.keep.items() if k in cell.labels}):
            return replace(cell, left_out_by=cut.statement)
        if cut.settings:
            settings = cell.settings | cut.settings
            cell = replace(
                cell,
                config=settings.pop("config", cell.config),
                settings=settings,
                cuts=tuple(dict.fromkeys((*cell.cuts, cut.statement))),
            )
        if cut.seconds is not None:
            cell = replace(cell, seconds=cut.seconds)
    return cell
