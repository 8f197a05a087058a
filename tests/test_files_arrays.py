"""Data given from Python, and their copies in a run's folder."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml
from numpy.testing import assert_array_equal, assert_equal

from pneusa import config
from pneusa.errors import InputError, PneusaWarning
from pneusa.io import is_data, saved
from pneusa.problem.files import read_field
from pneusa.spaces.bases import Fourier
from tests.reading import read_points, read_reference


def make_axis(name):
    return Fourier(name, 0, 1, 4)


X, Y = make_axis("x"), make_axis("y")
TIMES = np.linspace(0, 3, 4)
CUBE = np.random.default_rng(0).normal(size=(4, 4, 4))
SQUARE = CUBE[0]
LABELLED = xr.DataArray(SQUARE.T, {"x": X.coordinates, "time": TIMES}, ("x", "time"))
FRAME = LABELLED.to_dataframe("u")


@pytest.fixture
def read(tmp_path):
    """Reads a spec, and checks that its saved form gives exactly the same."""

    def both(reader, spec, *arguments, **options):
        found = reader(spec, *arguments, setting="data.a", **options)
        text = yaml.safe_dump({"a": saved(spec, tmp_path / "data" / "a.u")})
        (tmp_path / "config.yaml").write_text(text)
        again = config.read(tmp_path / "config.yaml")["a"]
        assert Path(again["path"]).is_file()
        assert_equal(asdict(reader(again, *arguments, setting="data.a", **options)), asdict(found))
        return found

    return both


@pytest.mark.parametrize(
    ("spec", "axes", "expected"),
    [
        (SQUARE[0], [X], SQUARE[:1]),
        (SQUARE[0][:, None], [X], SQUARE[:1]),
        (SQUARE, [X], SQUARE),
        (SQUARE, [X, Y], SQUARE[None]),
        (CUBE, [X, Y], CUBE),
        (CUBE[:, :1], [X, Y], CUBE[:, :1]),
        (SQUARE * 1j, [X], SQUARE * 1j),
        (torch.tensor(SQUARE, requires_grad=True), [X], SQUARE),
        (torch.tensor(SQUARE * 1j).conj(), [X], SQUARE * -1j),
        (torch.arange(4, dtype=torch.bfloat16), [X], [[0, 1, 2, 3]]),
        ({"values": [1, 2, 3, 4]}, [X], [[1, 2, 3, 4]]),
        ({"values": SQUARE, "dims": ("y", "x")}, [X, Y], SQUARE.T[None]),
        ({"values": CUBE, "index": {"t": np.int64(1)}}, [X], CUBE[:, 1]),
        ({"values": CUBE, "index": {"t": 1}}, [X, Y], CUBE[1:2]),
        ({"values": SQUARE, "coords": {"x": torch.arange(3, -1, -1) / 4}}, [X], SQUARE[:, ::-1]),
        (xr.DataArray(SQUARE), [X, Y], SQUARE[None]),
        (xr.DataArray(SQUARE, dims=("y", "x"), name="c"), [X, Y], SQUARE.T[None]),
        (xr.DataArray(SQUARE[0], dims="y"), [X, Y], SQUARE[None, :1]),
        (2 * LABELLED.x, [X], [2 * X.coordinates]),
        (LABELLED.isel(time=2).assign_coords(depth=("x", TIMES)), [X], SQUARE[2:3]),
        ({"values": LABELLED[::-1], "index": {"t": -1}}, [X], SQUARE[-1:]),
        (
            {"values": xr.Dataset({"u": LABELLED, "v": -LABELLED}), "index": {"t": 0}},
            [X],
            SQUARE[:1],
        ),
        (pd.Series(SQUARE[0], pd.Index(X.coordinates[::-1], name="x")), [X], SQUARE[:1, ::-1]),
    ],
)
def test_initial_states(read, spec, axes, expected):
    assert is_data(spec)
    assert_array_equal(read(read_field, spec, axes, name="u", stack=True).values, expected)


@pytest.mark.parametrize(
    "spec",
    [
        SQUARE,
        SQUARE[None],
        LABELLED,
        LABELLED.to_dataset(name="u"),
        {"u": torch.tensor(SQUARE)},
        {"u": LABELLED},
        {"u": SQUARE, "t": TIMES, "x": X.coordinates},
        {"values": {"u": SQUARE.T}, "dims": ["x", "t"], "coords": {"t": TIMES}},
        FRAME,
        FRAME.reset_index().sort_values("u"),
        LABELLED.to_pandas(),
        LABELLED.T.to_pandas(),
        {"values": pd.DataFrame(SQUARE, [0, 1, 2, 3], X.coordinates), "dims": ["t", "x"]},
        {"values": pd.DataFrame(SQUARE), "dims": ["t", "x"]},
    ],
)
def test_references_and_observations(read, spec):
    found = read(read_reference, spec, [X], ["u"], times=TIMES)
    assert_array_equal(found.fields["u"], SQUARE[None])
    seen = read(read_points, spec, [X], ["u"], times=TIMES)
    positions = seen.times.astype(int), (4 * seen.coordinates[0]).astype(int)
    assert_array_equal(seen.values, SQUARE[positions])
    assert len(seen.values) == 16


def test_several_fields(read):
    for spec in ({"v": -SQUARE}, {"v": -LABELLED}, {"values": -LABELLED, "fields": ["v"]}):
        found = read(read_reference, spec, [X], ["u", "v"], times=TIMES)
        assert_equal(found.fields, {"v": -SQUARE[None]})
    seen = read(read_points, {"u": LABELLED[:2], "v": LABELLED[3:]}, [X], ["u", "v"], times=TIMES)
    assert_array_equal(seen.values[seen.field == 1], SQUARE[:, 3])
    assert_array_equal(seen.values[seen.field == 0], SQUARE[:, :2].ravel())


def test_sensors_and_masks(read):
    places = {"x": [0.1, 0.7, 0.3, 0.9], "y": [0.5, 0.2, 0.8, 0.1]}
    coords = {name: ("station", values) for name, values in places.items()}
    labelled = xr.DataArray(np.where(SQUARE > 0, SQUARE, np.nan), coords, ("t", "station"))
    for spec in (labelled, {"values": np.ma.masked_less(SQUARE, 0), "coords": places}):
        found = read(read_reference, spec, [X, Y], ["u"], times=TIMES)
        assert_array_equal(found.values, SQUARE[SQUARE > 0])
        assert_array_equal(found.coordinates[1], np.tile(places["y"], (4, 1))[SQUARE > 0])


def test_single_precision_keeps_its_digits(read):
    values = np.float32(SQUARE[0])
    found = read(read_field, pd.DataFrame({"u": values}), [X], name="u")
    assert_array_equal(found.values[0], values)


def test_a_real_array_of_complex_type(read):
    with pytest.warns(PneusaWarning, match="data.a: (the array|.*npy) is stored as complex"):
        assert read(read_field, SQUARE[0] + 0j, [X], name="u").values.dtype == float


def test_the_data_are_copied():
    values, x = SQUARE[0].copy(), X.coordinates
    specs = ({"values": values, "coords": {"x": x}}, torch.from_numpy(values), xr.DataArray(values))
    found = [read_field(spec, [X], setting="a", name="u") for spec in specs]
    values[:] = x[:] = 0
    for each in found:
        assert_array_equal(each.values, SQUARE[:1])
        assert_array_equal(each.coordinates[0], X.coordinates)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (np.ones((4, 7)), r"the array has the shape \(4, 7\) along \[t, x\]. Expected"),
        (np.full((4, 4), np.nan), "the array has 16 NaN"),
        (np.array(["a"]), "Expected an array of numbers"),
        ({"values": [[1, 2], [3]]}, "Expected an array of numbers"),
        ({"values": SQUARE, "path": "a.npy"}, "Keep one"),
        ({"u": SQUARE, "dims": ["x", "t"]}, r"{values: {u: …}, dims: …}"),
        ({"uu": SQUARE}, "unknown field 'uu'. Did you mean 'u'"),
        (LABELLED.assign_coords(time=pd.date_range("2024", periods=4)), "dates for t.*time_unit"),
        (xr.DataArray(SQUARE, dims=("a", "b")), "don't settle the order"),
    ],
)
def test_messages_name_the_setting(spec, message):
    with pytest.raises(InputError, match=f"^data.reference:? .*{message}"):
        read_reference(spec, [X], ["u"], setting="data.reference", times=TIMES)


@pytest.mark.parametrize(
    "spec", ["sin(x)", 1.5, None, [1, 2], np.float64(1), torch.tensor(1.0), {"expression": "x"}]
)
def test_what_is_not_data_is_left_alone(tmp_path, spec):
    assert not is_data(spec)
    assert saved(spec, tmp_path / "a") is spec


def test_files_are_not_saved_again(tmp_path):
    for spec in (Path("a.npy"), {"path": "a.npy", "coords": {"x": [0, 1]}}):
        assert is_data(spec)
        assert saved(spec, tmp_path / "a") is spec
    spec = {"path": "a.npy", "coords": {"x": np.arange(2)}}
    assert saved(spec, tmp_path / "a") == {"path": "a.npy", "coords": {"x": [0, 1]}}
    assert not list(tmp_path.iterdir())
