"""Wide tables, meshes and workbooks."""

import re
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pneusa.errors import InputError, PneusaWarning
from pneusa.problem.files import Points, read_field
from pneusa.spaces.bases import Cosine
from tests.reading import read_points, read_reference


def make_axis(name, points):
    return Cosine(name, 0, 1, points)


X, Y = make_axis("x", 9), make_axis("y", 7)
TIMES, PLACES = np.array([0, 0.1, 0.2]), np.linspace(0, 1, 5)
HEAT = np.exp(-(np.pi**2) * TIMES[:, None]) * np.cos(np.pi * PLACES)
BY_PLACE, BY_TIME = np.column_stack([PLACES, HEAT.T]), np.column_stack([TIMES, HEAT])
COMSOL = """\
% Dimension:  1
% X    u (K) @ t=0    u (K) @ t=0.1    u (K) @ t=0.2
0      1              0.3727078389     0.1389111331
0.25   0.7071067812   0.2635442403     0.0982250042
0.5    0              0                0
0.75   -0.7071067812  -0.2635442403    -0.0982250042
1      -1             -0.3727078389    -0.1389111331
"""


def table(header, rows=BY_PLACE, separator=","):
    return "\n".join([header, *(separator.join(map(repr, row)) for row in rows.tolist())]) + "\n"


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.txt").write_text(text, "utf-8")
        return tmp_path / "table.txt"

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def reference(spec, axes=(X,), fields=("u",)):
    return read_reference(spec, axes, fields, setting="data.reference", times=np.array([0, 0.2]))


def field(spec, axes=(X,), name="u", stack=True):
    return read_field(spec, axes, setting="data.initial.u", name=name, stack=stack)


def assert_heat(spec):
    found = reference(spec)
    assert_array_equal(found.times, TIMES)
    assert_array_equal(found.coordinates[0], PLACES)
    assert_allclose(found.fields["u"], HEAT[None], atol=1e-9)
    seen = read_points(spec, [X], ["u"], setting="data.observations", times=TIMES)
    exact = np.exp(-(np.pi**2) * seen.times) * np.cos(np.pi * seen.coordinates[0])
    assert len(seen.values) == HEAT.size
    assert_allclose(seen.values, exact, atol=1e-9)
    assert_allclose(field({**spec, "index": {"t": 1}}).values, HEAT[1:2], atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        COMSOL,
        re.sub(" +", " ", COMSOL),
        re.sub("  +", ",", COMSOL),
        re.sub("  +", "\t", COMSOL),
        re.sub("  +", ";", COMSOL).replace(".", ","),
        *(COMSOL.replace("u (K)", name) for name in ("u (1)", "T (W/(m*K))", "comp1.u", "h (m)")),
        re.sub(r"t=(\S+)", r"Time=\1 s", COMSOL),
        re.sub(r"t=(\S+)", r"t=\1, k=2", COMSOL),
        table("x,t=0,t=0.1,t=0.2"),
        table("x t=0 t=0.1 t=0.2", separator=" "),
        table("x [m],t = 0 s,t = 0.1 s,t = 2e-1 s"),
        table("x,u(t=0),u(t=0.1),u(t=0.2)"),
        table("x,u_t=0,u_t=0.1,u_t=0.2"),
        table("x,u at t=0 [K],u at t=0.1 [K],u at t=0.2 [K]"),
        table("x,0,0.1,0.2"),
        table("x/m,0,0.1,0.2") + "Total,0,0,0",
        table("x;t=0;t=0.1;t=0.2", separator=";").replace(".", ",").replace("=0,", "=0."),
        table("x;0;0.1;0.2", BY_PLACE[:0]) + table("", separator=";").replace(".", ","),
        table("x,0 s,0.1 s,0.2 s"),
        table("Run,3\n\nx (m),0,0.1,0.2\nm,K,K,K"),
        table(",Time (s),,\nx,0,0.1,0.2"),
        table("x\\t,0,0.1,0.2"),
        table("t,0,0.1,0.2\nx,,,"),
        table("t,0,0.1,0.2\nx,u,u,u"),
        table("# x 0 0.1 0.2", separator=" "),
        table("0.2,0.1,0,x", BY_PLACE[::-1, ::-1]),
        table("time,0,0.25,0.5,0.75,1", BY_TIME),
        table("t,x=0,x=0.25,x=0.5,x=0.75,x=1", BY_TIME),
    ],
)
def test_wide_tables_serve_every_reader(saved, text):
    assert_heat({"path": saved(text)})


@pytest.mark.parametrize("corner", ["", "x/t", "position"])
def test_an_unnamed_corner_needs_dims(saved, corner):
    path = saved(table(f"{corner},0,0.1,0.2"))
    with pytest.raises(InputError, match=r"line 1.*`dims: \[x, t\]`"):
        reference(path)
    assert_heat({"path": path, "dims": ["x", "t"]})
    assert_heat({"path": saved(table(f"# {corner},0,0.1,0.2")), "dims": ["x", "t"]})
    assert_heat({"path": saved(table(f"{corner},0,.25,.5,.75,1", BY_TIME)), "dims": ["t", "x"]})


@pytest.mark.parametrize("header", ["depth,0,0.1,0.2", "depth,t=0,t=0.1,t=0.2"])
@pytest.mark.parametrize("column", ["depth", 0])
def test_the_coordinate_column_can_be_named(saved, header, column):
    assert_heat({"path": saved(table(header)), "coords": {"x": column}})


@pytest.mark.parametrize("column", ["t=0.1", 2])
def test_one_column_can_be_picked(saved, column):
    path = saved(table("x,t=0,t=0.1,t=0.2"))
    assert_array_equal(field({"path": path, "array": column}).values, HEAT[1:2])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x,t=0 s,t=100 ms,t=0.2 s", "one form and unit"),
        *((f"x,{cell},0.1,0.2", "above column 2") for cell in ("", "NaN", "#REF!", "about 0")),
        ("x,t=0,t=O.1,t=0.2", "above column 3"),
        ("x,0,0.1,0.1", "several columns"),
        ('x,t=0,"t=1,000","t=2,000"', "thousands"),
        ("x,2024-01-01,2024-01-02,2024-01-03", "dates for t.*time_unit"),
        ("depth,t=0,t=0.1,t=0.2", r"no x for each row.*depth"),
    ],
)
def test_doubtful_headers_are_refused(saved, header, message):
    with pytest.raises(InputError, match=message):
        reference(saved(table(header)))


def test_a_node_may_be_listed_twice(saved):
    found = reference(saved(COMSOL + COMSOL.splitlines()[-2]))
    assert_allclose(found.fields["u"][0], HEAT, atol=1e-9)


def test_an_initial_state_needs_its_time(saved):
    with pytest.raises(InputError, match=r"index: {t: 0}"):
        field(saved(COMSOL))


def exact(t, x, y):
    return np.exp(-t) * np.cos(np.pi * x) * np.sin(2 * y + 1)


def comsol_2d(x, y):
    names = [f"{name} @ t={t}" for t in TIMES for name in ("u (K)", "v (1/s)")]
    values = [factor * exact(t, x, y) for t in TIMES for factor in (1, 2)]
    header = "% Model: a.mph\n% Dimension: 2\n% Length unit: m\n% X   Y   " + " ".join(names)
    return table(header, np.column_stack([x, y, *values]), "   ")


def mesh(count):
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * 2)).reshape(2, -1)
    shift = np.random.default_rng(0).uniform(-0.3, 0.3, nodes.shape) / count
    return nodes + shift * (nodes % 1 > 0)


def test_several_fields_on_a_grid(saved):
    x, y = np.meshgrid(X.coordinates, Y.coordinates, indexing="ij")
    path = saved(comsol_2d(x.T.ravel(), y.T.ravel()))
    found = reference(path, (X, Y), ("u", "v", "w"))
    assert_allclose(found.fields["u"][0], exact(TIMES[:, None, None], x, y), rtol=1e-14)
    assert_array_equal(found.fields["v"], 2 * found.fields["u"])
    renamed = reference({"path": path, "fields": {"w": "v"}}, (X, Y), ("u", "w"))
    assert_array_equal(renamed.fields["w"], found.fields["v"])
    start = field({"path": path, "index": {"t": 0}}, (X, Y), "v")
    assert_array_equal(start.values, found.fields["v"][:, 0])


def test_several_fields_on_a_mesh(saved):
    path = saved(comsol_2d(*mesh(20)))
    found = reference(path, (X, Y), ("u", "v"))
    assert isinstance(found, Points)
    assert len(found.values) == 2 * 3 * 400
    assert_allclose(found.values, (1 + found.field) * exact(found.times, *found.coordinates))


@pytest.mark.parametrize(
    ("count", "stack", "error"), [(20, True, 1e-4), (48, True, 1e-5), (20, False, 1e-2)]
)
def test_a_field_on_a_mesh_is_interpolated(saved, count, stack, error):
    spec = {"path": saved(comsol_2d(*mesh(count))), "index": {"t": -1}}
    found = field(spec, (X, Y), stack=stack).on((X, Y))
    assert_allclose(found[0], exact(0.2, X.coordinates[:, None], Y.coordinates), atol=error)


def test_a_mesh_must_cover_the_domain_at_one_time(saved):
    with pytest.raises(InputError, match="don't cover the domain"):
        field({"path": saved(comsol_2d(*mesh(12) * [[0.6], [1]])), "index": {"t": 0}}, (X, Y))
    with pytest.raises(InputError, match=r"3 entries along t.*index: {t: 0}"):
        field(saved(comsol_2d(*mesh(12))), (X, Y))


def test_a_jump_on_a_mesh_is_warned_of_or_does_not_overshoot(saved):
    x, y = mesh(12)
    path = saved(table("x,y,u", np.column_stack([x, y, 1 + (x > 0.45)])))
    axes = (make_axis("x", 40), Y)
    values = field(path, axes, stack=False).values
    assert_allclose([values.min(), values.max()], [1, 2])
    with pytest.warns(PneusaWarning, match="too coarse"):
        field(path, axes)


def test_sensors_and_maps_with_coordinates_in_the_header(saved):
    found = reference(saved('t,"x=0.1, y=0.2","x=0.3, y=0.4"\n0,1,2\n1,3,4\n'), (X, Y))
    rows = np.column_stack([found.times, *found.coordinates, found.values]).tolist()
    assert rows == [[0, 0.1, 0.2, 1], [1, 0.1, 0.2, 3], [0, 0.3, 0.4, 2], [1, 0.3, 0.4, 4]]
    plane = field(saved("y,0,0.5,1\n0,1,2,3\n1,4,5,6\n"), (X, Y))
    assert plane.values[0].tolist() == [[1, 4], [2, 5], [3, 6]]


WIDE = [["x", 0, 0.1, 0.2], *BY_PLACE.tolist()]
LONG = [[t, x, HEAT[i, j]] for i, t in enumerate(TIMES) for j, x in enumerate(PLACES)]


@pytest.mark.parametrize(
    "rows",
    [
        WIDE,
        [["t", "x", "u"], *LONG],
        [["Run", 3], [datetime(2024, 1, 2)], [], ["Time", "x", "u"], ["s", "m", "K"], *LONG],
        [[], *([None, None, *row] for row in WIDE), [], ["End"]],
        [[f" {cell}" for cell in row] for row in WIDE],
        [[str(cell).replace(".", ",") for cell in row] for row in WIDE],
        [["t", "x", "u", "Taken"], *([*row, datetime(2024, 1, 2)] for row in LONG)],
    ],
)
def test_workbooks(workbook, rows):
    assert_heat({"path": workbook(Notes=[["Version", 2]], Data=rows)})


def test_a_number_in_a_workbook_is_never_in_doubt(workbook):
    path = workbook(Data=[["x", "u"], [0, 1.234], [1, "2,5"]])
    assert field(path).values.tolist() == [[1.234, 2.5]]


def test_one_of_several_sheets(workbook):
    path = workbook(First=[["x", "u"], [0, 1], [1, 2]], Second=WIDE)
    with pytest.raises(InputError, match=r"First, Second.*`sheet: First`"):
        reference(path)
    with pytest.raises(InputError, match="Did you mean 'Second'"):
        reference({"path": path, "sheet": "second"})
    assert_heat({"path": path, "sheet": "Second"})
    assert_heat({"path": path, "sheet": 2})


def test_formulas_give_their_saved_values(workbook, tmp_path):
    path = workbook(Data=[["x", "u"], [0, 1.5], [1, "=2*B2"]])
    with pytest.raises(InputError, match="formula without its value in B3"):
        field(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "computed.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>3</v>", old.read(name)))
    assert field(tmp_path / "computed.xlsx").values.tolist() == [[1.5, 3]]


def test_other_spreadsheets_say_how_to_save(tmp_path):
    (tmp_path / "a.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504))
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("content.xml", "<office/>")
    for name in ("a.xls", "a.ods"):
        with pytest.raises(InputError, match=r"save it as \.xlsx or CSV"):
            reference(tmp_path / name)


def test_other_tables_are_not_taken_for_wide_ones(saved):
    matrix = TIMES[:, None] + X.coordinates
    for text in (table("", matrix).replace("0.0", "", 1), table("# t 0 1", matrix.T)):
        seen = read_points(saved(text), [X], ["u"], setting="data.observations", times=TIMES)
        assert len(seen.values) >= matrix.size - 1
        assert_array_equal(seen.values, seen.times + seen.coordinates[0])
    assert_array_equal(field(saved(table("u @ t=0", matrix.T[:, :1]))).values, matrix[:1])
    assert_array_equal(field(saved(table("x,u\nt=0,t=0", BY_PLACE[:, :2]))).values, HEAT[:1])
    long = saved(table("x,2024,2025\nt,x,u", np.array(LONG)))
    assert_array_equal(reference({"path": long, "dims": ["t", "x"]}).fields["u"][0], HEAT)


@pytest.mark.parametrize("suffix", [".txt", ".npy"])
def test_a_matrix_with_a_column_of_places_and_no_header(tmp_path, suffix):
    path = tmp_path / f"frames{suffix}"
    (np.save if suffix == ".npy" else np.savetxt)(path, BY_PLACE)
    with pytest.raises(InputError, match=r"coords: {x: 0}"):
        reference({"path": path, "coords": {"t": TIMES.tolist()}})
    assert_heat({"path": path, "coords": {"x": 0, "t": TIMES.tolist()}})


@pytest.mark.parametrize(
    "header", ["t,a,b,c,d,e", "t,u,u,u,u,u", "t,u (1),u (2),u (3),u (4),u (5)"]
)
def test_coords_give_each_column_its_place(saved, header):
    path = saved(table(header, BY_TIME))
    assert_heat({"path": path, "coords": {"x": PLACES.tolist()}})
    for columns in ([2, 4], [4, 3, 1]):
        places = np.array(columns) - 1
        found = reference({"path": path, "fields": {"u": columns}, "coords": {"x": PLACES[places]}})
        assert_array_equal(found.fields["u"][0], HEAT[:, np.sort(places)])
    with pytest.raises(InputError, match="coords"):
        reference({"path": path, "coords": {"x": [0, 0.5, 0.75, 1]}})
