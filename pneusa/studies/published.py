"""The paper's numbers. Only the report reads them."""

from functools import cache
from pathlib import Path

import yaml

from pneusa.studies.comparison import Value


@cache
def published_values() -> dict[tuple[str, str, str], Value]:
    """By table, row and column."""
    tables = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text("utf-8"))
    return {
        (table, str(row), column): _value(number)
        for table, rows in tables.items()
        for row, columns in rows.items()
        for column, number in columns.items()
    }


def _value(number: float | list[float] | dict) -> Value:
    if isinstance(number, dict):
        low_high = number.get("interval")
        interval = (low_high[0], low_high[1]) if low_high else None
        return Value(number["value"], interval=interval, p_value=number["p"])
    return Value(number[0], number[1]) if isinstance(number, list) else Value(number)
