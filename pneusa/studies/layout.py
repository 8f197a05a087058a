"""What a study file says about a table: which runs and which metric go in each place."""

from dataclasses import dataclass

from pneusa.config import listed
from pneusa.errors import InputError
from pneusa.studies.schema import EntrySettings, LineSettings, Settings, TableSettings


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
    place = f"tables.{name}"
    table = TableSettings.read(raw, place)
    if not table.rows or not table.columns:
        raise InputError(f"{place} needs 'rows' and 'columns'.")
    rows: dict[str, Settings] | list[str] = [*map(str, listed(table.rows))]
    if isinstance(table.rows, dict):
        rows = _lines({n: LineSettings.read(r, f"{place}.rows.{n}") for n, r in table.rows.items()})
    columns = _lines(table.columns)
    in_rows = isinstance(rows, dict) and all("metric" in row for row in rows.values())
    if not (table.metric or in_rows or all("metric" in part for part in columns.values())):
        raise InputError(f"{place} needs a 'metric' for each column, such as error.closure.")
    defaults = {
        key: value for key, value in table.given().items() if key in EntrySettings.model_fields
    }
    heading = ", ".join(rows) if isinstance(rows, list) else ""
    return TableLayout(
        name=name,
        caption=table.caption or name,
        note=table.note,
        heading=heading if table.heading is None else table.heading,
        defaults={"where": {}} | defaults,
        rows=rows,
        columns=columns,
        paper=table.paper,
        plot=table.plot,
    )


def _lines(lines: dict[str, LineSettings]) -> dict[str, Settings]:
    return {name: {"title": name, "where": {}} | line.given() for name, line in lines.items()}
