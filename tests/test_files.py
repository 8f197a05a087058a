"""Binary formats, axis order, coordinates and interpolation."""

import pickle
import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pneusa.errors import InputError, PneusaWarning
from pneusa.problem.files import Points, Series, read_field
from pneusa.problem.interpolation import GriddedField
from pneusa.spaces.bases import BASES
from tests.reading import read_points, read_reference


def make_axis(name, start, stop, points, boundary):
    return BASES[boundary](name, start, stop, points)


X = make_axis("x", 0, 2 * np.pi, 16, "periodic")
Y = make_axis("y", -1, 1, 16, "neumann")
WALLS = make_axis("x", -1, 1, 31, "dirichlet")
TIMES = np.linspace(0, 1, 4)
WAVE = np.sin(X.coordinates - TIMES[:, None])
PLANE = np.sin(X.coordinates)[:, None] + 3 * Y.coordinates


def field(spec, axes=(X,), **options):
    return read_field(spec, axes, setting="data.initial.u", name="u", **options)


def series(spec, axes=(X,), fields=("u",)):
    return read_reference(spec, axes, fields, setting="data.reference", times=TIMES)


def points(spec, axes=(X,), fields=("u",)):
    return read_points(spec, axes, fields, setting="data.observations", times=TIMES)


@pytest.fixture
def saved(tmp_path):
    def save(array=None, **arrays):
        path = tmp_path / ("data.npz" if arrays else "data.npy")
        np.savez(path, **arrays) if arrays else np.save(path, array)
        return path

    return save


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = np.atleast_2d(values).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file[name] = stored
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.create_group("run").update(arrays)


def write_netcdf(engine):
    def write(path, u, x, t):
        options = {"invalid_netcdf": True} if np.iscomplexobj(u) else {}
        dataset = xr.Dataset({"u": (("x", "time"), u)}, {"x": x, "time": t})
        dataset.to_netcdf(path, engine=engine, **options)

    return write


WRITERS = {
    "a.npz": np.savez,
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "struct.mat": lambda path, **arrays: scipy.io.savemat(path, {"run": arrays}),
    "v73.mat": write_mat73,
    "a.h5": write_hdf5,
    "v4.nc": write_netcdf("h5netcdf"),
    "v3.nc": write_netcdf("scipy"),
}


@pytest.mark.filterwarnings("ignore:You are writing invalid netcdf")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_series(tmp_path, name):
    values = WAVE if name == "v3.nc" else WAVE * (1 + 2j)
    x, t = np.float32(X.coordinates[::-1]), np.float32(TIMES)
    WRITERS[name](tmp_path / name, u=values.T[::-1], x=x, t=t)
    found = series(tmp_path / name)
    assert_array_equal(found.fields["u"], values[None])
    assert_array_equal(found.coordinates[0], X.coordinates)
    assert_array_equal(found.times, TIMES)
    assert_array_equal(field({"path": tmp_path / name, "index": {"t": -1}}).values, values[-1:])


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.01, 0.1, 0.5, 0.9])
def test_truncated_files_are_refused(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path, u=WAVE.T, x=X.coordinates, t=TIMES)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        series({"path": path, "coords": {"x": "x", "t": "time" if ".nc" in name else "t"}})


def test_pickles_are_never_loaded(tmp_path, saved):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(WAVE))
    for path in (tmp_path / "a.pkl", saved(np.array([{}])), saved(u=np.array([{}]))):
        with pytest.raises(InputError, match="pickle"):
            field(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"path": "absent.npy"}, "does not exist"),
        ({"path": None}, "expected the path"),
        ({"array": 1.5}, "array.0 must be a name, or a number"),
        ({"index": {"t": 0.5}}, "index.t must be a whole number"),
        ({"decimal": ";"}, "decimal must be '.' or ','"),
        ({"fields": ["u"]}, "unknown key 'fields'"),
        ({"aray": "u"}, "Did you mean 'array'"),
        ({"array": "uu"}, r"no array 'uu'. It holds u \(16,\)"),
        ({"array": "short"}, r"shape \(10,\). Expected \(x: 16 or 17\)"),
        ({"array": "gappy"}, "1 NaN.* x = 0.392699"),
        ({"coords": {"q": "u"}}, "unknown coordinate 'q'"),
        ({"coords": {"x": list(range(16))}}, "from 0 to 15. Expected points within"),
        ({"coords": {"x": list(np.linspace(0, 3, 16))}}, "only from 0 to 3"),
        ({"coords": {"x": [1] * 16}}, "more than once"),
        ({"dims": ["x", "x"]}, "twice"),
        ({"array": "wave"}, "index: {t: 0}"),
        ({"array": "wave", "index": {"t": 4}}, "Expected 0 to 3"),
    ],
)
def test_messages_say_what_is_wrong(saved, change, message):
    gappy = np.where(np.arange(16) == 1, np.nan, 0)
    path = saved(u=WAVE[0], short=np.ones(10), gappy=gappy, wave=WAVE)
    with pytest.raises(InputError, match=f"data.initial.u.*{message}"):
        field({"path": path, **change}, (X,))


def test_a_square_array_needs_dims(saved):
    path = saved(PLANE.T)
    with pytest.raises(InputError, match=r"dims: \[x, y\]` or `dims: \[y, x\]"):
        field(path, (X, Y))
    assert_array_equal(field({"path": path, "dims": ["y", "x"]}, (X, Y)).values[0], PLANE)


def test_meshgrids_and_named_dimensions_settle_the_order(tmp_path, saved):
    x, y = np.meshgrid(X.coordinates, Y.coordinates)
    assert_array_equal(field(saved(u=PLANE.T, X=x, Y=y), (X, Y)).values[0], PLANE)
    path = tmp_path / "a.nc"
    xr.Dataset({"c": (("y", "x"), PLANE.T)}).to_netcdf(path, engine="h5netcdf")
    assert_array_equal(field(path, (X, Y)).values[0], PLANE)
    with pytest.raises(InputError, match="Leave `dims` out"):
        field({"path": path, "dims": ["x", "y"]}, (X, Y))


def test_dims_of_a_mat73_file_are_in_matlab_order(tmp_path):
    write_mat73(tmp_path / "a.mat", c=PLANE)
    found = field({"path": tmp_path / "a.mat", "dims": ["x", "y"]}, (X, Y))
    assert_array_equal(found.values[0], PLANE)


def test_a_profile_is_constant_along_the_other_axis(saved):
    found = field({"path": saved(Y.coordinates), "dims": ["y"]}, (X, Y))
    assert_allclose(found.on((X, Y), (0, 1)), np.ones((1, 1, 16)))
    assert_array_equal(found.on((X, Y), (1, 0)), np.zeros((1, 1, 16)))


def test_lengths_imply_end_points_and_walls(saved):
    assert_array_equal(field(saved(np.append(WAVE[1], WAVE[1, 0]))).values[0], WAVE[1])
    with pytest.warns(PneusaWarning, match="values differ"):
        field(saved(np.arange(17)))
    assert_array_equal(field(saved(np.arange(33)), [WALLS]).on([WALLS])[0], np.arange(1, 32))


def test_stacks_are_samples_but_snapshots_are_not(saved):
    assert_array_equal(field(saved(WAVE.T), stack=True).values, WAVE)
    with pytest.raises(InputError, match="index"):
        field(saved(u=WAVE, t=TIMES), stack=True)


def test_fill_values_are_gaps(tmp_path):
    dataset = xr.Dataset({"u": (("t", "x"), np.where(WAVE > 0, WAVE, np.nan))})
    encoding = {"u": {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -9999}}
    for engine in ("scipy", "h5netcdf"):
        dataset.to_netcdf(tmp_path / f"{engine}.nc", engine=engine, encoding=encoding)
        assert_allclose(points(tmp_path / f"{engine}.nc").values, WAVE[WAVE > 0], atol=1e-4)


def test_some_fields_and_complex_parts(saved):
    spec = {"path": saved(a=WAVE, b=2 * WAVE), "fields": {"v": ["a", "b"]}}
    assert_array_equal(series(spec, fields=("u", "v")).fields["v"][0], WAVE * (1 + 2j))
    assert set(points(spec, fields=("u", "v")).field) == {1}


@pytest.mark.parametrize("times", [[0, 0.013, 0.4, 1], [0, 0.3, 0.7, 1], [0, 10, 21, 31]])
def test_uneven_times_stay(saved, times):
    assert_array_equal(series(saved(u=WAVE, t=np.float32(times))).times, times)


def test_sensors_and_scattered_points(saved):
    x, y = np.array([1.0, 5, 2]), np.array([0.5, 0.5, -1])
    readings = TIMES[:, None] + x * y
    readings[0, 0] = np.nan
    for arrays, count in (
        ({"u": readings.T, "t": TIMES}, 11),
        ({"u": TIMES[:3] + x * y, "t": TIMES[:3]}, 3),
    ):
        found = points(saved(x=x, y=y, **arrays), (X, Y))
        assert len(found.values) == count
        assert_allclose(found.values, found.times + np.prod(found.coordinates, axis=0))


@pytest.mark.parametrize("count", [7, 16, 48])
def test_periodic_interpolation_is_spectral(count):
    x = X.coordinates + X.spacing / 2
    found = GriddedField(np.exp(3j * x)[None], (x,))
    target = X.with_cells(count)
    assert_allclose(found.on([target], [2])[0], -9 * np.exp(3j * target.coordinates), atol=1e-12)


def test_splines_reach_the_walls_and_keep_the_files_values():
    found = GriddedField(np.sin(2 * WALLS.coordinates)[None], (WALLS.coordinates,))
    target = make_axis("x", -1, 1, 65, "neumann")
    assert_allclose(found.on([target])[0], np.sin(2 * target.coordinates), atol=1e-6)
    assert_allclose(found.on([target], [1])[0], 2 * np.cos(2 * target.coordinates), atol=1e-5)
    assert_array_equal(found.on([target])[:, 2:-2:2], found.values)


def test_jumps_do_not_overshoot():
    found = GriddedField(1.0 + (X.coordinates > 3)[None], (X.coordinates,))
    values = found.on([X.with_cells(100)], smooth=False)
    assert (values.min(), values.max()) == (1, 2)


@pytest.mark.parametrize(
    ("name", "axis", "shape", "initial"),
    [
        (
            "AC",
            make_axis("x", -1, 1, 128, "periodic"),
            (201, 512),
            lambda x: x**2 * np.cos(np.pi * x),
        ),
        ("KdV", make_axis("x", -1, 1, 300, "periodic"), (201, 512), lambda x: np.cos(np.pi * x)),
        ("burgers_shock", WALLS, (100, 256), lambda x: -np.sin(np.pi * x)),
    ],
)
def test_public_files(shared_data, name, axis, shape, initial):
    path = shared_data / f"{name}.mat"
    found = series(path, [axis])
    assert found.fields["u"].shape == (1, *shape)
    assert_allclose(found.fields["u"][0, 0], initial(found.coordinates[0]), atol=1e-3)
    start = field({"path": path, "index": {"t": 0}}, [axis], stack=True)
    assert_allclose(start.on([axis])[0], initial(axis.coordinates), atol=1e-3)
    assert len(points(path, [axis]).values) == np.prod(shape)


def test_a_wrong_group_is_not_replaced_by_another(tmp_path):
    write_hdf5(tmp_path / "a.h5", u=WAVE[0])
    assert_array_equal(field({"path": tmp_path / "a.h5", "array": "run/u"}).values, WAVE[:1])
    with pytest.raises(InputError, match="no array 'other/u'"):
        field({"path": tmp_path / "a.h5", "array": "other/u"})


@pytest.mark.parametrize(("name", "end"), [("burgers", 8), ("kdv", 30)])
def test_public_files_stored_as_complex_are_real(shared_data, name, end):
    path, axes = shared_data / f"pysindy/{name}.mat", [make_axis("x", -end, end, 64, "periodic")]
    expected = scipy.io.loadmat(path)["usol"].real.T
    with pytest.warns(PneusaWarning, match="read as real") as notes:
        found = (
            series(path, axes).fields["u"][0],
            points(path, axes).values.reshape(expected.shape),
            field({"path": path, "index": {"t": -1}}, axes, stack=True).values,
        )
    assert len(notes) == 3
    for values in found:
        assert values.dtype == float
        assert_array_equal(values, expected[-len(values) :])


@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
@pytest.mark.parametrize(("kind", "noise"), [(np.complex128, 0), (np.complex64, 1e-7)])
def test_negligible_imaginary_parts_go_in_any_units(saved, scale, kind, noise):
    values = (scale * (WAVE + 1j * noise)).astype(kind)
    with pytest.warns(PneusaWarning, match="data.reference.* read as real"):
        found = series(saved(u=values, x=X.coordinates + 0j)).fields["u"][0]
    assert found.dtype == float
    assert_array_equal(found, values.real)


@pytest.mark.parametrize("values", [WAVE + 1e-3j, 1 + 1e-7 * np.exp(1j * WAVE), 1e-20j * WAVE])
def test_weakly_complex_fields_stay_complex(saved, values):
    assert_array_equal(series(saved(u=values)).fields["u"][0], values)


def test_two_named_parts_are_always_complex(saved):
    found = field({"path": saved(a=WAVE[1], b=1e-12 * WAVE[2]), "array": ["a", "b"]})
    assert_array_equal(found.values[0].imag, 1e-12 * WAVE[2])


@pytest.mark.parametrize("fields", [{"v": "v"}, {"v": None}, ["v"], "v"])
def test_a_nameless_matrix_is_one_of_several_fields(tmp_path, fields):
    for name, values in {"v": WAVE, "t": TIMES, "x": X.coordinates}.items():
        np.savetxt(tmp_path / f"{name}.txt", values)
    coords = {name: {"path": tmp_path / f"{name}.txt"} for name in "tx"}
    spec = {"path": tmp_path / "v.txt", "dims": ["t", "x"], "coords": coords}
    with pytest.raises(InputError, match=r"which of u, v they are, as in `fields: \[u\]`"):
        series(spec, fields=("u", "v"))
    found = series({**spec, "fields": fields}, fields=("u", "v"))
    assert list(found.fields) == ["v"]
    assert_array_equal(found.fields["v"][0], WAVE)


SCALE = {"scale_factor": np.float32(0.5), "add_offset": np.float32(2**24)}


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize(
    ("raw", "attributes", "expected"),
    [
        (np.int8([1, -56, -1]), {"_Unsigned": "true"}, [1, 200, 255]),
        (np.int8([1, -56, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 200]),
        (np.int8([1, -56, -1]), {"_Unsigned": "true", "valid_range": np.int8([2, -2])}, [200]),
        (np.int8([1, -56, -1]), {"_Unsigned": "true", "valid_max": np.int16(250)}, [1, 200]),
        (np.int16([1, -2, 3]), {"_Unsigned": "true", "scale_factor": 0.5}, [0.5, 32767, 1.5]),
        (np.int8([1, -127, 3]), {}, [1, -127, 3]),
        (np.int16([1, -32767, 3]), {}, [1, 3]),
        (np.int32([1, -2147483647, 3]), {"scale_factor": 2.0}, [2, 6]),
        (np.int16([1, -32767, 3]), {"_FillValue": np.int16(3)}, [1, -32767]),
        (np.float32([1, 9.96921e36, 3]), {}, [1, 3]),
        (np.float32([1, -999.9, 3]), {"missing_value": -999.9}, [1, 3]),
        (np.float64([1, 2, 3]), {"missing_value": np.float64([1, 3])}, [2]),
        (np.float64([-1, 2, 30]), {"valid_range": np.float64([0, 2])}, [2]),
        (np.float32([-1, 0.1, 3]), {"valid_max": 0.1}, np.float32([-1, 0.1])),
        (np.int16([1, 3, 5]), {"valid_min": np.int16(3), "scale_factor": 10.0}, [30, 50]),
        (np.int16([1, 3, 5]), {"valid_max": 0.3, "scale_factor": 0.1}, [0.1, 3 * 0.1]),
        (np.int16([1, 3, 5]), SCALE, 2**24 + np.array([0.5, 1.5, 2.5])),
    ],
)
def test_netcdf_conventions(tmp_path, version, raw, attributes, expected):
    path = tmp_path / "a.nc"
    with scipy.io.netcdf_file(path, "w") if version == 3 else h5py.File(path, "w") as file:
        if version == 3:
            file.createDimension("x", 3)
            variable = file.createVariable("u", raw.dtype, ("x",))
            variable[:] = raw
            for key, value in attributes.items():
                setattr(variable, key, np.float64(value) if type(value) is float else value)
        else:
            file.create_dataset("u", data=raw).attrs.update(attributes)
    found = points({"path": path, "coords": {"t": [1], "x": [1, 2, 3]}})
    assert_array_equal(found.values, expected)


@pytest.mark.parametrize("others", [{}, {"x": X.coordinates}, {"w": WAVE}])
@pytest.mark.parametrize("version", [5, 7.3])
def test_cell_arrays_are_named(tmp_path, others, version):
    path = tmp_path / "a.mat"
    if version == 5:
        scipy.io.savemat(path, {"u": np.fromiter(WAVE, dtype=object), **others})
    else:
        write_mat73(path, **others)
        with h5py.File(path, "r+") as file:
            cells = [[file.create_dataset("#refs#/a", data=WAVE[0]).ref]]
            file.create_dataset("u", data=cells, dtype=h5py.ref_dtype)
            file["u"].attrs["MATLAB_class"] = np.bytes_("cell")
    for spec in (path, {"path": path, "fields": {"u": "u"}}):
        with pytest.raises(InputError, match=r"'u' as a MATLAB cell.*cell2mat\(u\)"):
            series(spec)


def test_a_matlab_table_is_named(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    scipy.io.savemat(path := tmp_path / "a.mat", {"x": X.coordinates})
    handle = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    names = (element(1, text) for text in (b"readings", b"MCOS", b"table"))
    path.write_bytes(path.read_bytes() + matrix(17, *names, handle))
    write_mat73(tmp_path / "b.mat", x=X.coordinates, readings=np.ones(6, np.uint32))
    with h5py.File(tmp_path / "b.mat", "r+") as file:
        file["readings"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    for name in ("a.mat", "b.mat"):
        with pytest.raises(InputError, match=r"MATLAB table.*table2array\(readings\)"):
            series(tmp_path / name)


@pytest.mark.parametrize(("kind", "fill"), [("f4", -999.9), ("i2", -1), ("u1", 255)])
def test_what_hdf5_filled_in_is_a_gap(tmp_path, kind, fill):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (4, 16), kind, fillvalue=fill)[:2] = np.arange(16)
    assert_array_equal(points(tmp_path / "a.h5").values, np.tile(np.arange(16), 2))


def test_hdf5_links_are_followed(tmp_path):
    write_hdf5(tmp_path / "other.h5", first=WAVE)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = h5py.ExternalLink("other.h5", "run/first")
        file["deep/second"], file["v"] = 2 * WAVE, h5py.SoftLink("/deep/second")
        file["w"] = file["deep/second"]
        file["deep/up"], file["lost"] = h5py.SoftLink("/"), h5py.ExternalLink("gone.h5", "a")
        file["circle"] = h5py.SoftLink("/circle")
    found = series(tmp_path / "a.h5", fields=("u", "v", "w")).fields
    assert_array_equal([*found.values()], [[WAVE], [2 * WAVE], [2 * WAVE]])
    with pytest.raises(InputError, match=r"link to a in gone\.h5, which is missing"):
        series({"path": tmp_path / "a.h5", "fields": {"u": "lost"}})


def test_a_missing_filter_is_named_and_spoils_only_its_array(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": WAVE.shape, "compression": 32999, "allow_unknown_filter": True}
        packed = file.create_dataset("u", WAVE.shape, float, **options)
        packed.id.write_direct_chunk((0, 0), b"packed")
        file["v"] = WAVE
    with pytest.raises(InputError, match="filter 32999, which is not installed"):
        series(tmp_path / "a.h5")
    assert_array_equal(series(tmp_path / "a.h5", fields=["v"]).fields["v"][0], WAVE)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"CDF\x05" + bytes(40), "CDF-5.*nccopy"),
        (b"# Created by Octave 9.2.0\n# name: x\n# type: matrix\n 0 1\n", "Octave.*save -v7"),
        (b"# name: x\n# type: matrix\n# rows: 1\n# columns: 2\n 0 1\n", "Octave.*save -v7"),
        (b"\x1f\x8b\x08" + bytes(20), "is compressed"),
    ],
)
def test_formats_that_are_not_read_are_named(tmp_path, start, message):
    (tmp_path / "a.mat").write_bytes(start)
    with pytest.raises(InputError, match=message):
        series(tmp_path / "a.mat")


def test_a_reference_may_be_scattered_or_on_sensors(saved):
    t, x, y = np.random.default_rng(0).uniform(size=(3, 9))
    for arrays in (
        {"u": t + x * y, "t": t},
        {"u": TIMES[:, None] + x * y, "t": TIMES},
        {"u": 1 + x * y, "t": 1},
    ):
        found = series(saved(x=x, y=y, **arrays), (X, Y))
        assert isinstance(found, Points)
        assert len(found.values) == arrays["u"].size
        assert_allclose(found.values, found.times + np.prod(found.coordinates, axis=0))
    assert_array_equal(series(saved(u=t + x, t=t, x=x)).values, t + x)


def test_a_line_is_not_taken_for_sensors_on_a_diagonal(tmp_path):
    coords = {"x": X.coordinates, "y": Y.coordinates}
    xr.Dataset({"u": (("t", "x"), WAVE)}, coords).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=r"shape \(4, 16\) along \[t, x\]"):
        points(tmp_path / "a.nc", (X, Y))


def test_a_grid_with_gaps_is_no_scattered_reference(saved):
    t, x = (mesh.ravel() for mesh in np.meshgrid(TIMES, X.coordinates))
    assert isinstance(series(saved(u=t + x, t=t, x=x)), Series)
    with pytest.raises(InputError, match=r"3 NaN, infinite or missing values"):
        series(saved(u=(t + x)[3:], t=t[3:], x=x[3:]))


def test_public_shot_records_are_a_reference_on_sensors(shared_data):
    path = shared_data / "marmousi.nc"
    axes = [make_axis("x", 0, 4000, 41, "neumann"), make_axis("z", 0, 1600, 17, "neumann")]
    spec = {"path": path, "coords": {"x": "sensor_x", "z": "sensor_z"}, "index": {"sample": 2}}
    records = xr.load_dataset(path, engine="h5netcdf", decode_times=False)["u"].values[2]
    assert_array_equal(series(spec, axes).values, records[~np.isnan(records)])


def test_libraries_are_imported_only_when_a_file_needs_them():
    code = "import sys, pneusa.problem.files; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"xarray", "pandas", "h5py", "openpyxl", "scipy.io", "scipy.interpolate"}
    assert heavy.isdisjoint(loaded)
