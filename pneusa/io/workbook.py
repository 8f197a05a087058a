"""XLSX workbooks, through openpyxl: pandas reads an error or an uncomputed formula as a gap."""

import warnings
from typing import IO, Any

import pandas as pd
import xarray as xr

from pneusa.errors import suggest
from pneusa.io.cells import COMMENT, as_text, number
from pneusa.io.header import Row, find_header, spread
from pneusa.io.spec import Query, UnreadableError
from pneusa.io.tables import from_frame


def read_workbook(file: IO[bytes], query: Query) -> xr.Dataset:
    """The sheet with the given name or number, or the only one that holds a table."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions, which don't affect values.
        values, formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False)
        )
        pages, sheet = {page.title: page for page in values.worksheets}, query.spec.sheet
        if sheet is None:
            names = [name for name, page in pages.items() if page.sheet_state == "visible"]
        elif str(sheet) in pages or sheet in range(len(pages)):
            names = [str(sheet) if str(sheet) in pages else list(pages)[int(sheet)]]
        else:
            raise UnreadableError(f"has no sheet '{sheet}'. {suggest(sheet, pages)}")
        tables = {name: _sheet_rows(pages[name]) for name in names}
        counts = {
            name: sum(number(cell) is not None for row in spread(rows) for cell in row.cells)
            for name, rows in tables.items()
        }
        # A sheet of notes may have a number or two.
        names = [name for name in names if counts[name] >= min(3, max(counts.values()))]
        if len(names) != 1:
            raise UnreadableError(
                f"has the sheets {', '.join(pages)}. Choose one, as in "
                f"`sheet: {(names or [*pages])[0]}`."
            )
        (written := formulas[names[0]]).reset_dimensions()
        for row in zip(pages[names[0]].iter_rows(), written.iter_rows(), strict=True):
            for cell, formula in zip(*row, strict=True):
                if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                    raise UnreadableError(
                        f"has a formula without its value in {formula.coordinate}. Open the "
                        "workbook in a spreadsheet program, and save it."
                    )
    rows = tables[names[0]]
    header = find_header(rows, reversed(rows), spread(rows), query)
    body = [row for row in rows if row.line in header.body and not row.is_comment]
    body = [row for row in body if row.cells != header.labels]
    frame = pd.DataFrame([row.cells for row in body], [row.line for row in body], dtype=object)
    return from_frame(frame, header, query)


def _sheet_rows(page: Any) -> list[Row]:
    page.reset_dimensions()  # Some programs record a wrong size.
    lines = enumerate(page.iter_rows(values_only=True), start=1)
    rows = [Row.of(line, [as_text(value) for value in values]) for line, values in lines]
    used = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    found = []
    for row in (row for row in rows if row.cells):
        first, *rest = row.at(used)
        comment = first != "#" and COMMENT.match(first)
        found.append(
            Row.of(row.line, [first[comment.end() :] if comment else first, *rest], bool(comment))
        )
    return [row for row in found if row.cells]
