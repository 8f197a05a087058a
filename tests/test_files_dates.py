"""Dates and durations, in every kind of file."""

import csv
from datetime import datetime, time, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pneusa.errors import InputError, PneusaWarning
from pneusa.io import saved
from pneusa.problem.case import Case

X = np.linspace(0, 1, 5)
VALUES = np.arange(15).reshape(3, 5) / 8
DATES = pd.to_datetime(["2024-03-13 10:00", "2024-03-13 10:01", "2024-03-13 10:03"])
DURATIONS = pd.to_timedelta([0, 0.5, 1], "s")


def case(observations, unit="s", **settings):
    defaults = {
        "equations": {"T": "T_xx"},
        "axes": {"x": {"range": [0, 1], "points": 5, "boundary": "neumann"}},
        "initial": {"T": 1},
        "t_end": 1e6,
    }
    return Case(**defaults | settings, observations=observations, time_unit=unit)


def times(*arguments, **settings):
    return np.unique(case(*arguments, **settings).all_observations.times).tolist()


def labelled(t):
    return xr.DataArray(VALUES, {"time": t, "x": X}, name="T")


@pytest.fixture
def table(tmp_path):
    def save(cells, header="time", name="a.csv", **keys):
        rows = [f"{cell},0.5,{value}" for value, cell in enumerate(cells)]
        (tmp_path / name).write_text("\n".join([f"{header},x,T", *rows]))
        return {"path": tmp_path / name, **keys}

    return save


@pytest.mark.parametrize("header", ["t / min", "t/min", "time_min", "Time in min"])
def test_a_unit_in_a_header_is_converted(table, header):
    assert times(table([0, 30, 90], header, coords={"t": header}), "h") == [0, 0.5, 1.5]


@pytest.mark.parametrize("day", ["3/{}/2024", "2024-03-{}", "{}.11.2024", "11/{}/2024"])
def test_a_twelve_hour_clock(table, day):
    cells = [
        f"{day.format(d)} {at}" for d, at in [(13, "11:00 PM"), (14, "12:30 AM"), (14, "1:00 PM")]
    ]
    assert times(table(cells), "h") == [0, 1.5, 14]


def test_an_hdf5_table_is_read_and_its_late_rows_are_counted(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["log"] = pd.DataFrame({"t": [1.0, 2, 5], "x": 0.5, "T": 1.0}).to_records(index=False)
    with pytest.warns(PneusaWarning, match=r"1 value\(s\) from after t_end"):
        assert times(tmp_path / "a.h5", None, t_end=3) == [1, 2]


@pytest.mark.parametrize("form", ["h5netcdf", "scipy", "array", "long", "wide", "by time"])
@pytest.mark.parametrize(("t", "seconds"), [(DATES, [0, 60, 180]), (DURATIONS, [0, 0.5, 1])])
def test_times_of_xarray_and_pandas_are_converted(tmp_path, form, t, seconds):
    array = labelled(t)
    in_memory = {"long": array.to_dataframe(), "wide": array.to_pandas(), "array": array}
    spec = (in_memory | {"by time": array.T.to_pandas()}).get(form, {"path": tmp_path / "a.nc"})
    if isinstance(spec, dict):
        array.to_netcdf(spec["path"], engine=form)
    for given in (spec, saved(spec, tmp_path / "copy")):
        with pytest.raises(InputError, match="time_unit"):
            case(given, None)
        found = case(given, "ms").all_observations
        order = np.lexsort([*found.coordinates, found.times])
        assert_array_equal(found.times[order], 1000 * np.repeat(seconds, 5))
        assert_array_equal(found.values[order], VALUES.ravel())


def test_numbers_with_a_unit_are_converted_if_the_problem_has_one(tmp_path, table):
    for units, hours in {"hours since 2020-01-01": [0, 6, 12], "min": [0.1, 0.2, 0.3]}.items():
        labelled(("time", [6.0, 12, 18], {"units": units})).to_netcdf(tmp_path / "a.nc")
        assert times({"path": tmp_path / "a.nc"}, "h") == hours
    assert times(table([0, 30], "Time (minutes)"), "h") == [0, 0.5]
    assert times(table([0, 30], "Time (minutes)"), None) == [0, 30]
    (tmp_path / "units.csv").write_text("t,x,T\nmin,m,K\n0,0.5,1\n30,0.5,2\n")
    assert times({"path": tmp_path / "units.csv"}, "h") == [0, 0.5]
    (tmp_path / "wide.csv").write_text("x,t=0 ms,t=500 ms\n0,1,2\n1,3,4\n")
    assert times({"path": tmp_path / "wide.csv"}) == [0, 0.5]
    with pytest.raises(InputError, match="'months', which can't be converted"):
        case(table([0, 1], "t [months]"), "d")


@pytest.mark.parametrize(
    ("header", "written", "given"),
    [
        ("time", "%Y-%m-%d %H:%M:%S", False),
        ("Timestamp", "%Y-%m-%dT%H:%M:%S.%f+02:00", False),
        ("time", "%Y/%m/%d %H:%M", False),
        ("time", "%d.%m.%Y %H:%M", False),
        ("time", "%m/%d/%Y %I:%M %p", False),
        ("time", "%d %b %Y %H:%M", False),
        ("Date,Time", "%Y-%m-%d,%H:%M:%S", False),
        ("Day,Hour", "%Y-%m-%d,%H:%M", False),
        ("Date", "%y/%m/%d %H:%M", True),
        ("time", "%Y%m%d%H%M", True),
        ("time", "%H:%M", True),
    ],
)
def test_dates_in_a_table(table, header, written, given):
    spec = table(DATES.strftime(written), header, date_format=written if given else None)
    assert times(spec, "min") == [0, 1, 3]


@pytest.mark.parametrize(
    "cells", [["00:00:00", "25:00:00"], ["0 days 00:00:00", "1 days 01:00:00"]]
)
def test_durations_in_a_table(table, cells):
    assert times(table(cells), "h") == [0, 25]


@pytest.mark.parametrize(
    ("cells", "keys", "seconds"),
    [
        (DATES.to_pydatetime(), {}, [0, 60, 180]),
        ([timedelta(0), timedelta(hours=25)], {}, [0, 90000]),
        ([time(10, 30), time(10, 31)], {"date_format": "%H:%M:%S"}, [0, 60]),
    ],
)
def test_times_in_a_workbook(tmp_path, cells, keys, seconds):
    book = openpyxl.Workbook()
    for row in (["Time", "x", "T"], *([cell, 0.5, 1] for cell in cells)):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert times({"path": tmp_path / "a.xlsx", **keys}) == seconds


def test_offsets_make_a_change_of_clocks_no_jump(table):
    spec = table(["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"])
    assert times(spec, "h") == [0, 1]
    assert times(spec, "h", time_origin="2024-03-31T00:00Z") == [0.5, 1.5]
    with pytest.raises(InputError, match="with a UTC offset"):
        case(spec, time_origin="2024-03-31 00:00")


def test_the_origin_is_the_earliest_date_of_all_files(table):
    late = table(DATES[1:], name="late.csv")
    both = case(late, reference=labelled(DATES), t_end=180)
    assert both.all_observations.times.tolist() == [60, 180]
    assert both.truth.times.tolist() == [0, 60, 180]
    assert times(late, initial={"T": 0 * labelled(DATES)[0]}) == [60, 180]


def test_rows_before_the_origin_are_left_out_and_counted():
    with pytest.warns(PneusaWarning, match=r"5 value\(s\) from before t = 0"):
        assert times(labelled(DATES), time_origin="2024-03-13 10:00:30") == [30, 150]


@pytest.mark.parametrize(
    ("cells", "keys", "settings", "message"),
    [
        (["01/02/2024", "01/03/2024"], {}, {}, "'01/02/2024'.*ambiguous.*%d/%m/%Y.*%m/%d/%Y"),
        (["10:30:00", "10:31:00"], {}, {}, "times of day or durations"),
        (["2024-01-01", "2024-02-30"], {}, {}, "'2024-02-30' on line 3"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, {}, "offset"),
        (["13/01/24", "14/01/24"], {"date_format": "%m/%d/%y"}, {}, "'13/01/24' on line 2"),
        (["13/01/24", "14/01/24"], {"date_format": "%Q"}, {}, "date_format"),
        (DATES, {}, {"unit": "hrz"}, "time_unit 'hrz' is unknown"),
        (DATES, {}, {"time_origin": "01/02/2024"}, "time_origin must be an ISO date"),
        (DATES, {}, {"unit": None, "time_origin": "2024-01-01"}, "needs data.time_unit"),
        ([0, 1], {}, {"time_origin": "2024-01-01"}, "no file has dates"),
    ],
)
def test_messages_name_the_cause(table, cells, keys, settings, message):
    with pytest.raises(InputError, match=message):
        case(table(cells, **keys), **settings)


@pytest.mark.parametrize(
    ("name", "keys", "columns"),
    [
        ("temperatures", {"coords": {"x": [0.1, 0.2, 0.3, 0.4]}}, [1, 2, 3, 4]),
        ("temperatures", {"coords": {"t": 0, "x": [0.1, 0.2, 0.3, 0.4]}}, [1, 2, 3, 4]),
        ("temperatures", {"coords": {"x": [0.1, 0.3]}, "fields": {"T": [1, 3]}}, [1, 3]),
        ("pressures", {"coords": {"x": [0]}, "fields": {"T": "Temperature"}}, [2]),
        ("pressures", {"coords": {"t": 0, "x": [0]}, "fields": {"T": 2}}, [2]),
    ],
)
def test_a_loggers_files_as_they_are(shared_data, name, keys, columns):
    spec = {"path": shared_data / f"experiments/processed_{name}.csv", **keys}
    with pytest.raises(InputError, match=r"'16/06/28 06:45'.*ambiguous.*date_format"):
        case(spec, "h")
    found = case({**spec, "date_format": "%y/%m/%d %H:%M"}, "h").all_observations
    _, *rows = csv.reader(spec["path"].read_text("utf-8").splitlines())
    dates = [datetime.strptime(row[0], "%y/%m/%d %H:%M") for row in rows]
    expected = [
        ((date - dates[0]) / timedelta(hours=1), x, float(row[column]))
        for date, row in zip(dates, rows, strict=True)
        for x, column in zip(keys["coords"]["x"], columns, strict=True)
    ]
    assert_allclose(
        sorted(zip(found.times, *found.coordinates, found.values, strict=True)), expected
    )
