"""XLSX workbooks, through openpyxl: pandas reads an error or an uncomputed formula as a gap."""

import warnings
from itertools import chain
from typing import IO, Any

import pandas as pd
import xarray as xr

from pneusa.errors import suggest
from pneusa.io.cells import COMMENT, as_text, is_number
from pneusa.io.header import Row, find_header, spread
from pneusa.io.query import Query, UnreadableError
from pneusa.io.tables import from_frame


def read_workbook(file: IO[bytes], query: Query) -> xr.Dataset:
    """The sheet with the given name or number, or the only one that holds a table."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # Of styles, which don't affect values.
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
        sheets = {name: _rows(pages[name]) for name in names}
        counts = {
            name: sum(is_number(cell) for row in spread(rows) for cell in row.cells)
            for name, rows in sheets.items()
        }
        # A sheet of notes may have a number or two.
        name, *others = [name for name in names if counts[name] >= min(3, max(counts.values()))]
        if others:
            raise UnreadableError(
                f"has the sheets {', '.join(pages)}. Choose one, as in `sheet: {name}`."
            )
        (written := formulas[name]).reset_dimensions()
        for cell, formula in zip(chain(*pages[name].rows), chain(*written.rows), strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise UnreadableError(
                    f"has a formula without its value in {formula.coordinate}. Open the workbook "
                    "in a spreadsheet program, and save it."
                )
    rows = sheets[name]
    header = find_header(lambda line: rows[line - 1], len(rows), query)
    body = [rows[line - 1] for line in header.body]
    body = [r for r in body if any(r.cells) and not r.is_comment and r.cells != header.labels]
    frame = pd.DataFrame([row.cells for row in body], [row.line for row in body], dtype=object)
    return from_frame(frame, header, query)


def _rows(page: Any) -> list[Row]:
    """Without the columns that are empty."""
    page.reset_dimensions()  # Some programs record a wrong size.
    texts = pd.DataFrame([[*map(as_text, values)] for values in page.values]).fillna("")
    rows = []
    for line, cells in enumerate(texts.loc[:, texts.ne("").any()].to_numpy().tolist(), start=1):
        if comment := cells and cells[0] != "#" and COMMENT.match(cells[0]):
            cells[0] = cells[0][comment.end() :]
        rows.append(Row(line, cells, bool(comment)))
    return rows
