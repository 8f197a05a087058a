"""Bytes to text."""

from pathlib import Path

import charset_normalizer

from pneusa.errors import InputError


def read_text(path: str | Path) -> str:
    """The text of a file in UTF-8, UTF-16 or Windows-1252, without its byte-order mark."""
    # The first encoding that fits is taken. Judged as prose, tables in UTF-8 often lose to 1252.
    match = charset_normalizer.from_path(
        path,
        cp_isolation=["utf_8", "utf_16", "cp1252"],
        steps=1,
        chunk_size=1,
        threshold=100,
        preemptive_behaviour=False,
    ).best()
    if match is None:
        raise InputError(f"{path} is binary, or text in an unknown encoding. Save it as UTF-8.")
    return str(match)
