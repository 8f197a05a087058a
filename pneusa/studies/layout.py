"""What a study file says about a table: which runs and which metric go in each place."""

from dataclasses import dataclass

from pneusa.errors import InputError
from pneusa.studies.schema import Settings, listed, mapping, one_of, optional_number

STATISTICS = ("mean", "median", "min", "count")
JUDGES = ("value", "trend", "timing")
# An entry takes each of these from its column, or else its row, or else the table.
ENTRY_KEYS = ("where", "metric", "window", "statistic", "pool_seeds", "judge", "target")
TABLE_KEYS = ("caption", "note", "heading", "rows", "columns", "paper", "plot", *ENTRY_KEYS)


@dataclass(frozen=True)
class TableLayout:
    name: str
    caption: str
    note: str
    heading: str
    defaults: Settings
    # Either the rows themselves, or the labels whose values make the rows.
    rows: dict[str, Settings] | list[str]
    columns: dict[str, Settings]
    paper: str | None
    plot: str | None

    @property
    def label_names(self) -> list[str]:
        named_rows = self.rows.values() if isinstance(self.rows, dict) else []
        parts = (self.defaults, *named_rows, *self.columns.values())
        wanted = [name for part in parts for name in part["where"]]
        return wanted + (self.rows if isinstance(self.rows, list) else [])

    def entry(self, row: Settings, column: Settings) -> Settings:
        parts = (self.defaults, row, column)
        where = {name: value for part in parts for name, value in part["where"].items()}
        return self.defaults | row | column | {"where": where}


def read_layout(name: str, raw: object) -> TableLayout:
    place = f"table '{name}'"
    table = mapping(raw, place, TABLE_KEYS)
    if not table.get("rows") or not table.get("columns"):
        raise InputError(f"The {place} needs 'rows' and 'columns'.")
    rows = table["rows"]
    rows = _parts(rows, f"{place}: rows") if isinstance(rows, dict) else [*map(str, listed(rows))]
    columns = _parts(table["columns"], f"{place}: columns")
    in_rows = isinstance(rows, dict) and all("metric" in row for row in rows.values())
    if not ("metric" in table or in_rows or all("metric" in part for part in columns.values())):
        raise InputError(f"The {place} needs a 'metric' for each column, such as error.closure.")
    return TableLayout(
        name=name,
        caption=str(table.get("caption", name)),
        note=str(table.get("note", "")),
        heading=str(table.get("heading", ", ".join(rows) if isinstance(rows, list) else "")),
        defaults=_checked({key: table[key] for key in ENTRY_KEYS if key in table}, place),
        rows=rows,
        columns=columns,
        paper=table.get("paper"),
        plot=table.get("plot"),
    )


def _parts(raw: object, place: str) -> dict[str, Settings]:
    known = ("title", "paper", *ENTRY_KEYS)
    return {
        name: {"title": name} | _checked(mapping(part, f"{place}: {name}", known), place)
        for name, part in mapping(raw, place).items()
    }


def _checked(part: Settings, place: str) -> Settings:
    one_of(part.get("statistic", "mean"), f"{place}: statistic", STATISTICS)
    one_of(part.get("judge", "value"), f"{place}: judge", JUDGES)
    optional_number(part.get("target"), f"{place}: target")
    return part | {"where": mapping(part.get("where"), f"{place}: where")}
