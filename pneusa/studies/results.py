"""A study folder, read back: one record for each cell, finished or not."""

from dataclasses import dataclass
from pathlib import Path

from pneusa.errors import InputError
from pneusa.storage.formats import read_json
from pneusa.studies.escaping import csv_text
from pneusa.studies.schema import Settings
from pneusa.studies.store import CellStore

MANIFEST = "study.json"
COLLECTION = "studies.json"


@dataclass(frozen=True)
class Record:
    labels: Settings
    settings: Settings
    metrics: Settings
    cuts: tuple[str, ...] = ()
    left_out_by: str | None = None
    failure: str | None = None
    run_folder: Path | None = None

    @property
    def status(self) -> str:
        if self.left_out_by:
            return "left out"
        return "done" if self.metrics else "pending" if self.failure is None else "failed"

    @property
    def unit(self) -> str:
        """What the seeds of one configuration have in common."""
        return ", ".join(f"{name}={value}" for name, value in self.labels.items() if name != "seed")

    def number(self, name: str) -> float | None:
        """A metric, a setting, `guard.dropped`, or `PREFIX.lowest` for the worst window."""
        if name.endswith(".lowest"):
            prefix = name.removesuffix("lowest")
            windows = [self.number(key) for key in self.metrics if key.startswith(prefix)]
            return min((value for value in windows if value is not None), default=None)
        if name == "guard.dropped" and "guard.kept" in self.metrics:
            return float(not self.metrics["guard.kept"])
        value = self.metrics.get(name, self.settings.get(name) if self.metrics else None)
        return float(value) if isinstance(value, int | float) else None


@dataclass(frozen=True)
class Results:
    name: str
    title: str
    about: str
    budget: str
    tables: Settings
    analyses: list[str]
    computed: Settings
    records: list[Record]
    # Whether the budget keeps the training, on a smaller domain or in fewer runs.
    smaller_domain: bool

    @property
    def planned(self) -> list[Record]:
        return [record for record in self.records if not record.left_out_by]

    def as_csv(self) -> str:
        records = self.planned
        inputs = [record.labels | record.settings for record in records]
        outcomes = [
            {
                "budget": self.budget,
                "cuts": "; ".join(record.cuts),
                "status": record.status,
                "failure": record.failure,
                "cell": record.run_folder.parent.name if record.run_folder else None,
            }
            for record in records
        ]
        metrics = [record.metrics for record in records]
        names = [name for part in (inputs, outcomes) for row in part for name in row]
        header = list(dict.fromkeys(names + sorted({name for row in metrics for name in row})))
        rows = [a | b | c for a, b, c in zip(metrics, inputs, outcomes, strict=True)]
        for analysis, table in self.computed.items():
            header += ["analysis", "row", "column", "value"]
            rows += [
                {"analysis": analysis, "row": row, "column": column, "value": value}
                for row, values in table.items()
                for column, value in values.items()
            ]
        return csv_text(header, [[row.get(name) for name in header] for row in rows])


def read_results(folder: Path) -> Results:
    try:
        manifest = read_json("study", folder / MANIFEST)
        del manifest["format"]
        store = CellStore((folder / manifest.pop("store")).resolve())
        records = [_record(cell, store) for cell in manifest.pop("cells")]
        return Results(name=folder.name, records=records, **manifest)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder / MANIFEST} can't be read ({error}). Run the study again to rewrite it."
        ) from None


def _record(cell: Settings, store: CellStore) -> Record:
    key = cell["key"]
    return Record(
        labels=cell["labels"],
        settings=cell["settings"],
        metrics=store.metrics(key) if key else {},
        cuts=tuple(cell["cuts"]),
        left_out_by=cell["left_out_by"],
        failure=store.failure(key) if key else None,
        run_folder=store.run_folder(key) if key else None,
    )
