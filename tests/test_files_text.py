"""Text tables, as people save them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pneusa import config
from pneusa.errors import InputError
from pneusa.io import read_text
from pneusa.problem.case import Case
from pneusa.problem.files import read_field
from pneusa.spaces.bases import BASES
from tests.reading import read_points, read_reference


def make_axis(name, start, stop, points, boundary):
    return BASES[boundary](name, start, stop, points)


X = make_axis("x", 0, 1, 4, "periodic")
CLEAN = "x,u\n0,1.5\n0.25,-0.002\n0.5,3\n0.75,4.25\n"
ROWS = CLEAN.removeprefix("x,u\n")
VALUES = [1.5, -0.002, 3, 4.25]
TIMES = np.array([0.0, 1.0])


@pytest.fixture
def saved(tmp_path):
    def save(text):
        path = tmp_path / "table.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return save


def field(spec, axes=(X,)):
    return read_field(spec, axes, setting="data.initial.u", name="u", stack=True)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        ROWS,
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "   ", " | ", ", ")),
        *(CLEAN.replace(",", separator).replace(".", ",") for separator in ";\t "),
        *(f"Température\n{CLEAN}".encode(code) for code in ("utf-8-sig", "utf-16", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,\n")),
        "Run,3\n2024\nSaved by, a program\n\n" + CLEAN + "End of data\n",
        "# x u\n" + ROWS.replace(",", " "),
        "% note\nX [m],U (m/s)\n" + ROWS,
        "x,u\nm,K\n" + ROWS,
        "x,u\n-,-\n" + ROWS,
        'x,u,note\n0,1.5,"two\nlines"\n0.25,-0.002,\n0.5,3,"a ""b"""\n0.75,4.25,\n',
        CLEAN.replace("-0.002", "\u22122D-3"),
        "Saved\t2024-01-02 10:00\nx\tu\tnote\n" + ROWS.replace(",", "\t").replace("\n", "\t\n"),
        'x,u\n"0","1,5"\n"0,25","-0,002"\n"0,5","3"\n"0,75","4,25"\n',
        ",u,note,x\n0,4.25,a b,0.75\n1,3,,0.5\n2,-0.002,c,0.25\n3,1.5,d,0\n",
        CLEAN + "1,1.5\n",
        "1,5\n-0,002\n3\n4,25\n",
        "1.5 -0.002 3 4.25",
    ],
)
def test_variants_give_the_clean_result(saved, text):
    found = field(saved(text))
    assert_array_equal(found.values, [VALUES])
    assert_array_equal(found.coordinates[0], X.coordinates)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("x,u\n", "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0", "binary"),
        (CLEAN.replace("1.5", "1.5O"), "'1.5O' on line 2"),
        (CLEAN.replace(",3", ""), "1 cells on line 4"),
        (CLEAN.replace(",3", ","), "missing value of u, the first at x = 0.5"),
        (CLEAN.replace(",3", ',"3,000"'), "thousands"),
        (CLEAN + "0.5,7\n", "2 rows for x = 0.5"),
        ("1,5\n2,5\n3,5\n4,5\n", "one number or two"),
        ("7,1.5\n2,2.5\n3,3.5\n1,4.5\n", "number them from 0"),
    ],
)
def test_messages_name_the_cause(saved, text, message):
    with pytest.raises(InputError, match=message):
        field(saved(text))


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_thousands_separators_that_the_file_proves(saved, marks):
    text = "x;u\n0;1,200.5\n0.25;-3,000\n0.5;1.234\n0.75;1,000,000\n"
    found = field(saved(text.translate(str.maketrans(",.", marks))))
    assert_array_equal(found.values, [[1200.5, -3000, 1.234, 1e6]])


def test_a_config_copied_from_a_page(saved):
    path = saved("```yaml\r\ninitial:\r\n  u: “max(x, 0)”\r\n```\r\n")
    assert config.read(path) == {"initial": {"u": "max(x, 0)"}}


def test_the_decimal_mark_and_columns_can_be_given(saved):
    path = saved("1,5\n2,5\n3,5\n4,5\n")
    assert_array_equal(field({"path": path, "decimal": ","}).values, [[1.5, 2.5, 3.5, 4.5]])
    assert_array_equal(field({"path": path, "decimal": ".", "array": 0}).values, [[1, 2, 3, 4]])


@pytest.mark.parametrize("index", [True, False])
def test_a_matrix_from_pandas(saved, index):
    matrix = np.arange(12).reshape(3, 4) / 8
    path = saved(pd.DataFrame(matrix).to_csv(index=index))
    assert_array_equal(field(path, [X, make_axis("y", 0, 1, 3, "neumann")]).values[0], matrix.T)


@pytest.mark.parametrize("digits", ["%.3f", "%.4g", "%.6e"])
def test_a_long_table_with_rounded_coordinates(saved, digits):
    axis, times = make_axis("x", -np.pi, np.pi, 64, "periodic"), np.linspace(0, 1, 7)
    x, t = np.meshgrid(np.linspace(-np.pi, np.pi, 65), times)
    values = np.cos(x) * t
    rows = [
        f"{digits},{digits},%.17g" % row for row in zip(t.flat, x.flat, values.flat, strict=True)
    ]
    path = saved("\n".join(["time,x,u", *reversed(rows)]))
    found = read_reference(path, [axis], ["u"], setting="data.reference", times=TIMES)
    assert_array_equal(found.times, times)
    assert_allclose(found.coordinates[0], axis.coordinates, atol=1e-15)
    assert_array_equal(found.fields["u"][0], values[:, :-1])
    assert_array_equal(field({"path": path, "index": {"t": 2}}, [axis]).values[0], values[2, :-1])


def test_scattered_observations_with_gaps(saved):
    path = saved("t;x;u;v\n0,1;0,3;1;\n0,7;0,9;NA;2\n0,2;0,35;3;4\n")
    found = read_points(path, [X], ["u", "v"], setting="data.observations", times=TIMES)
    assert found.field.tolist() == [0, 0, 1, 1]
    assert found.sample.tolist() == [0, 0, 0, 0]
    assert found.times.tolist() == [0.1, 0.2, 0.7, 0.2]
    assert found.coordinates[0].tolist() == [0.3, 0.35, 0.9, 0.35]
    assert found.values.tolist() == [1, 3, 2, 4]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["x (µm),u\n0,1\n", "×,½\n", "# coding: big5\nu: “a” ± °\n", "é"])
def test_text_is_decoded(saved, text, encoding):
    assert read_text(saved(text.encode(encoding))) == text


def test_a_long_table_is_read_to_the_last_digit_with_a_late_gap_or_error(saved):
    rows = np.random.default_rng(0).uniform(size=(3000, 3))
    lines = ["t,x,u", *(",".join(map(repr, row)) for row in rows.tolist())]

    def read(line):
        path = saved("\n".join([*lines[:2001], line, *lines[2001:]]))
        return read_points(path, [X], ["u"], setting="data.observations", times=TIMES)

    for line in ("", "# pause", "0.5,0.5,", "t,x,u"):
        found = read(line)
        assert_array_equal(np.c_[found.times, *found.coordinates, found.values], rows)
    for line in ("0.5,0.5", "0.5,0.5,1,2", "0.5,0.5,1O"):
        with pytest.raises(InputError, match="on line 2002"):
            read(line)


@pytest.mark.parametrize(
    "name", ["y", "Y (V)", "k", "c", "u_x", "u_t", "sigma", "u_std", "replicate"]
)
def test_a_column_that_means_something_else_is_no_field(saved, name):
    path = saved(f"t,x,{name}\n0.5,0,0.25\n1,0.5,0.125\n")
    settings = {
        "equations": {"u": "-k*c*u"},
        "axes": {"x": {"range": [0, 1], "points": 8, "boundary": "periodic"}},
        "initial": {"u": 1},
        "constants": {"k": 1},
        "coefficients": {"c": np.ones(8)},
        "definitions": {"y": "0.98*u"},
        "t_end": 1,
    }
    # Observations may name a definition.
    for key in ("observations", "reference")[name[0] in "yY" :]:
        with pytest.raises(InputError, match=r"something else.*fields: {u: NAME}"):
            Case(**settings, **{key: {"path": path}})
    case = Case(**settings, observations={"path": path, "fields": {"u": name}})
    assert case.observations.values.tolist() == [0.25, 0.125]


def test_one_fields_column_is_not_anothers_initial_state(saved):
    spec = {"path": saved(CLEAN)}
    with pytest.raises(InputError, match=r"initial.v.*'u' means something else"):
        Case(
            equations={"u": "v", "v": "-u"},
            axes={"x": {"range": [0, 1], "points": 4, "boundary": "periodic"}},
            initial={"u": spec, "v": spec},
            t_end=1,
        )


def test_one_coefficients_column_is_not_anothers(saved):
    spec = {"path": saved(CLEAN.replace("u", "k"))}
    with pytest.raises(InputError, match=r"coefficients.c.*'k' means something else"):
        Case(
            equations={"u": "-k*c*u"},
            axes={"x": {"range": [0, 1], "points": 4, "boundary": "periodic"}},
            coefficients={"c": spec, "k": spec},
            initial={"u": 1},
            t_end=1,
        )
