"""Running studies: plan, estimate, run what is missing, and keep the results up to date."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic

from pneusa import config
from pneusa.errors import InputError, warn
from pneusa.storage.atomic import write
from pneusa.storage.formats import FORMATS
from pneusa.studies import results
from pneusa.studies.broadening import retained_energy
from pneusa.studies.cell import Cell
from pneusa.studies.estimate import estimate_seconds, in_words
from pneusa.studies.executors import Executor
from pneusa.studies.schema import Collection, Settings
from pneusa.studies.spec import Study, read_study
from pneusa.studies.store import CellStore
from pneusa.studies.sweep import expand, outcomes, select

# Saving reads every cell, so it waits until the study has run this many times as long as that took.
_RUNNING_PER_SAVE = 20


class Plan:
    """One study at one budget, in its folder."""

    def __init__(self, study: Study, budget: str, folder: Path, store: CellStore) -> None:
        self.study, self.budget, self.folder, self.store = study, budget, folder, store
        self.cells = expand(study, budget)
        selections = {group.name: group.selection for group in study.groups}
        self._awaiting_selection = {
            index: selection
            for index, cell in enumerate(self.cells)
            if not cell.left_out_by and (selection := selections[cell.group])
        }
        self._computed: Settings = {}
        self._save_due = 0.0

    def runnable(self) -> list[Cell]:
        return [cell for index, cell in enumerate(self.cells) if self._is_runnable(index)]

    def pending(self) -> list[Cell]:
        missing = {cell.key: cell for cell in self.runnable() if not self.store.metrics(cell.key)}
        return list(missing.values())

    def to_estimate(self) -> list[Cell]:
        if not self.pending():
            self._select()
        cells = self.pending()
        for index, selection in self._awaiting_selection.items():
            pairs = outcomes(self.cells[index], selection, self.cells)
            # A cell that repeats its candidate, whichever is selected, takes that one's run.
            if any(candidate.key != chosen.key for candidate, chosen in pairs):
                cells.append(self.cells[index])
        return cells

    def warn_of_replacing(self) -> None:
        with suppress(InputError):  # A new folder, or a manifest that is about to be mended.
            held = results.read_results(self.folder)
            is_other = (held.title, held.budget) != (self.study.title, self.budget)
            if is_other and any(record.metrics for record in held.records):
                warn(
                    f"This replaces the results of '{held.title}' at the {held.budget} budget in "
                    f"{self.folder}. Their cells are kept, and their command brings them back."
                )

    def run(self, executor: Executor, tried: set[str]) -> int:
        """Run the cells not yet `tried` by this command, and return how many have no result."""
        if "spectral_broadening" in self.study.analyses:
            self._computed["spectral_broadening"] = retained_energy()
        self._run_pending(executor, tried)
        self._select()
        self._run_pending(executor, tried)
        if self._awaiting_selection:
            print(f"{len(self._awaiting_selection)} cells had no scored candidate to select from.")
        return len(self.pending()) + len(self._awaiting_selection)

    def save(self) -> None:
        started = monotonic()
        cells = [
            {
                "key": cell.key if self._is_runnable(index) else None,
                "labels": cell.labels,
                "settings": cell.settings,
                "cuts": cell.cuts,
                "left_out_by": cell.left_out_by,
            }
            for index, cell in enumerate(self.cells)
        ]
        manifest = {
            "format": FORMATS["study"],
            "title": self.study.title,
            "about": self.study.about,
            "budget": self.budget,
            "smaller_domain": self.budget in self.study.smaller_domain,
            "tables": self.study.tables,
            "analyses": self.study.analyses,
            "computed": self._computed,
            "store": os.path.relpath(self.store.root, self.folder),
            "cells": cells,
        }
        write(self.folder / results.MANIFEST, json.dumps(manifest, default=str))
        write(self.folder / "results.csv", results.read_results(self.folder).as_csv())
        self._save_due = started + _RUNNING_PER_SAVE * (monotonic() - started)

    def _is_runnable(self, index: int) -> bool:
        return not self.cells[index].left_out_by and index not in self._awaiting_selection

    def _select(self) -> None:
        for index, selection in list(self._awaiting_selection.items()):
            if chosen := select(self.cells[index], selection, self.cells, self.store):
                self.cells[index] = chosen
                del self._awaiting_selection[index]

    def _run_pending(self, executor: Executor, tried: set[str]) -> None:
        self.save()
        cells = [cell for cell in self.pending() if cell.key not in tried]
        tried.update(cell.key for cell in cells)
        try:
            for count, cell in enumerate(executor.run(cells, self.store), start=1):
                failure = self.store.failure(cell.key)
                seconds = self.store.wall_seconds(cell.key) or 0
                outcome = in_words(seconds) if failure is None else f"FAILED: {failure}"
                place = f"{self.study.name} {count}/{len(cells)}"
                print(f"[{place}] {cell.name}: {outcome}", flush=True)
                if monotonic() > self._save_due:
                    self.save()
        finally:
            self.save()


def run_studies(
    path: Path, out: Path, budget: str, executor: Executor, *, dry_run: bool = False
) -> int:
    """Run a study, or a collection of them, and return how many cells have no result."""
    out = out.resolve()
    collection = _read_collection(path)
    _check_folder(out, results.COLLECTION if collection else results.MANIFEST)
    if collection:
        store = CellStore(out / "cells")
        studies = [read_study(member) for member in collection.pop("paths")]
        plans = [Plan(study, budget, out / study.name, store) for study in studies]
    else:
        root = out.parent if (out.parent / results.COLLECTION).is_file() else out
        plans = [Plan(read_study(path), budget, out, CellStore(root / "cells"))]
    cells = [cell for plan in plans for cell in plan.cells]
    if cells and all(cell.left_out_by for cell in cells):
        raise InputError(f"{path.name}: budgets.{budget} leaves out every cell. Check its 'keep'.")
    for plan in plans:
        plan.warn_of_replacing()
    if dry_run:
        _announce(plans, executor.jobs, None)
        return 0
    if collection:
        write(out / results.COLLECTION, json.dumps(collection))
    for plan in plans:
        plan.save()
    _announce(plans, executor.jobs, executor)
    tried: set[str] = set()
    return sum(plan.run(executor, tried) for plan in plans)


def _read_collection(path: Path) -> Settings:
    raw = config.read(path)
    if "studies" not in raw:
        return {}
    read = Collection.read(raw, f"{path.name}:")
    paths = [config.find(name, beside=path.parent) for name in read.studies]
    names = [member.stem for member in paths]
    if len({*names, "cells", "tables"}) < len(names) + 2:
        raise InputError(f"{path.name}: studies need distinct names, other than cells and tables.")
    return {"title": read.title or path.stem, "about": read.about, "order": names, "paths": paths}


def _check_folder(out: Path, marker: str) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    visible = out.is_dir() and any(not item.name.startswith(".") for item in out.iterdir())
    joins_studies = marker == results.COLLECTION and any(out.glob(f"*/{results.MANIFEST}"))
    if visible and not (out / marker).is_file() and not joins_studies:
        raise InputError(f"{out} holds something else. Give --out a new or empty folder.")


def _announce(plans: Sequence[Plan], jobs: int, executor: Executor | None) -> None:
    counted: set[str] = set()
    times: list[float | None] = []
    for plan in plans:
        pending = [cell for cell in plan.to_estimate() if cell.key not in counted]
        counted.update(cell.key for cell in pending)
        own = estimate_seconds(pending, plan.runnable(), plan.store, executor)
        planned = sum(not cell.left_out_by for cell in plan.cells)
        print(
            f"{plan.study.name}, {plan.budget} budget: {len(pending)} of {planned} cells to run, "
            f"{in_words(sum(filter(None, own)))}"
        )
        times += own
    known = [seconds for seconds in times if seconds is not None]
    total = max([sum(known) / jobs, *known])
    unknown = f", plus {times.count(None)} cells not yet timed" if None in times else ""
    print(f"Estimated duration, {jobs} at a time: {in_words(total)}{unknown}.", flush=True)
