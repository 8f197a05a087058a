"""Dates and durations: from text or the CF conventions to NumPy's types, and on to numbers."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.api import guess_datetime_format

from pneusa.errors import InputError
from pneusa.io.cells import CLOCK, DURATION, GAPS
from pneusa.io.query import UnreadableError
from pneusa.io.schema import SECONDS

# The units that xarray picks from when it writes durations.
_XARRAY_UNITS = re.compile(r"(nano|micro|milli)?seconds|minutes|hours|days")


def parse_times(
    cells: Sequence[str], date_format: str | None, dims: Any, lines: Any = None
) -> xr.Variable:
    """Dates or durations, with NaT for a gap. Dates with an offset become UTC."""
    texts = pd.Series(cells, dtype=object)
    given = texts[~texts.isin(GAPS)]
    first, has_zone = given.iloc[0], False
    if not date_format and (DURATION.fullmatch(first) or CLOCK.fullmatch(first)):
        times = pd.to_timedelta(texts, errors="coerce")
        if CLOCK.fullmatch(first) and times.min() != pd.Timedelta(0):
            raise UnreadableError(
                f"has times such as '{first}', which may be times of day or durations. For times "
                "of day, give their format, as in `date_format: '%H:%M:%S'`. Write durations as "
                "numbers, or as 00:00:00 onwards."
            )
    else:
        date_format = date_format or _only_format(given)
        try:
            times = _dates(texts, date_format).dt.tz_localize(None)
        except (ValueError, re.error) as error:
            raise UnreadableError(f"can't be read with that `date_format`: {error}.") from error
        has_zone = bool(re.search("%[zZ]", date_format))
        if date_format == "ISO8601":
            offsets = given.str.contains(r":[\d:. ]+[Z+-]")
            if (has_zone := offsets.any()) and not offsets.all():
                raise UnreadableError("has a UTC offset on only some dates. Give all one, or none.")
    for at in given.index[times[given.index].isna()][:1]:
        place = "" if lines is None else f" on line {lines[at]}"
        form = f"the format {date_format}" if date_format else f"the form of '{first}'"
        raise UnreadableError(
            f"has '{texts[at][:40]}'{place}, which is no time in {form}. Correct it, or "
            "`date_format`."
        )
    return xr.Variable(dims, times.to_numpy(), {"zone": "UTC"} if has_zone else {})


def _dates(texts: pd.Series, date_format: str) -> pd.Series:
    return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)


def _only_format(texts: pd.Series) -> str:
    """ISO 8601, or else the one order of day and month that reads every date."""
    first = texts.iloc[0]
    # pandas finds the format of a 12-hour clock only in the morning.
    morning, is_12_hour = re.subn(r"(?i)\d+(:[\d:.]+ ?)[ap]m", r"11\1AM", first)
    if (is_year_first := re.match(r"\d{4}\D", first)) and not is_12_hour:
        return "ISO8601"
    with warnings.catch_warnings(action="ignore"):
        orders = (False, not is_year_first)
        guesses = {guess_datetime_format(morning, dayfirst=order) for order in orders}
    # A year of two digits could as well be the day.
    formats = [f for f in guesses if f and "%Y" in f and _dates(texts, f).notna().all()]
    if len(formats) != 1:
        examples = " or ".join(f"`date_format: '{f}'`" for f in sorted(formats))
        raise UnreadableError(
            f"has dates such as '{first[:40]}', whose order of day, month and year is ambiguous. "
            "Give it, as in " + (examples or "`date_format: '%y/%m/%d %H:%M'`") + "."
        )
    return formats[0]


def is_dated(stored: xr.Variable) -> bool:
    is_cf = " since " in str(stored.attrs.get("units"))
    return stored.dtype.kind in "mM" or is_cf or stored.attrs.get("holds") == "times"


def decoded_times(times: xr.Variable) -> xr.Variable:
    """Dates, if the units are such as `hours since 2020-01-01`; otherwise the same times."""
    units = str(times.attrs.get("units"))
    if not re.search(r" since +\d", units):
        return times
    try:
        return xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="s").decode(times).load()
    except (ValueError, OverflowError) as error:
        raise UnreadableError(
            f"has times in '{units}' and the {times.attrs.get('calendar', 'standard')} calendar, "
            "which can't be read as dates. Give them as numbers in `coords`."
        ) from error


@dataclass(frozen=True)
class Clock:
    """The problem's time: so many `unit`s since `origin`, which has a zone if the dates do."""

    unit: str | None = None
    origin: pd.Timestamp | None = None

    @classmethod
    def of(cls, unit: str | None, origin: str | None, files: Iterable[xr.Variable]) -> "Clock":
        """The origin's default is the earliest date among the files' times."""
        if origin is not None and unit is None:
            raise InputError("data.time_origin needs data.time_unit, as in `time_unit: h`.")
        dated = [times for times in files if times.dtype.kind == "M"]
        if origin is not None or not dated:
            return cls(unit, origin and pd.Timestamp(origin))
        first = min(dated, key=lambda times: np.nanmin(times.values))
        return cls(unit, pd.Timestamp(np.nanmin(first.values), tz=first.attrs.get("zone")))

    def numbers(self, times: xr.Variable) -> np.ndarray:
        values, units = times.values, str(times.attrs.get("units", "")).strip()
        kind, own = values.dtype.kind, SECONDS.get(units.partition(" since ")[0].lower())
        if self.unit is None:
            # xarray chose the unit of such numbers, so it need not be the problem's.
            is_encoded = kind in "iu" or "timedelta" in str(times.attrs.get("dtype"))
            if kind in "mM" or (is_encoded and _XARRAY_UNITS.fullmatch(units)):
                raise UnreadableError(
                    f"has {'dates' if kind == 'M' else 'durations'} for t. Say what one unit of "
                    "the problem's time is, as in `time_unit: s`."
                )
            return values
        seconds = SECONDS[self.unit]
        if kind not in "mM":
            if own is None and units not in ("", "-", "1"):
                raise UnreadableError(
                    f"has t in '{units}', which can't be converted to {self.unit}. Spell the unit "
                    "as s, min, h or d, or remove it."
                )
            return values if own in (None, seconds) else values * own / seconds
        if kind == "M":
            assert self.origin is not None
            if (self.origin.tz is not None) != ("zone" in times.attrs):
                raise UnreadableError(
                    f"has dates {'without' if self.origin.tz else 'with'} a UTC offset, unlike the "
                    f"origin {self.origin}. Give every file and data.time_origin one, or none."
                )
            values = values - self.origin.to_datetime64()
        return values / np.timedelta64(1, "s") / seconds
