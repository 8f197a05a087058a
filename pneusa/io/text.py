"""Bytes to text."""

from pathlib import Path

import charset_normalizer

from pneusa.errors import InputError


def read_text(path: str | Path) -> str:
    """The text of a file in UTF-8, UTF-16 or Windows-1252, without its byte-order mark."""
    # Numbers and formulas are no prose, so no encoding is rejected for looking messy.
    match = charset_normalizer.from_path(
        path, cp_isolation=["utf_8", "utf_16", "cp1252"], threshold=1.0
    ).best()
    if match is None:
        raise InputError(f"{path} is binary, or text in an unknown encoding. Save it as UTF-8.")
    return str(match)
