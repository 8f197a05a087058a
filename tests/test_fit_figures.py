"""What the figures of a fit show, for each shape of data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pneusa.evaluation.fit_figures import fit_figures
from pneusa.evaluation.panels import png
from pneusa.evaluation.stored_fit import StoredFit


def wave(t, *places):
    return np.exp(-t / 3) * np.cos(sum(places))


def table(quantity="u", sample=0, *, is_grid=True, **coordinates):
    """As fit.csv."""
    columns = np.meshgrid(*coordinates.values(), indexing="ij") if is_grid else coordinates.values()
    where = dict(zip(coordinates, map(np.ravel, columns), strict=True))
    fitted = wave(*map(np.nan_to_num, where.values()))
    observed = fitted + 0.05 * np.random.default_rng(0).normal(size=len(fitted))
    values = {"observed": observed, "fitted": fitted, "fitted_std": 0.01, "sigma": 0.05}
    return pd.DataFrame(
        {"sample": sample, **where, "quantity": quantity, **values, "outlier": False}
    )


def drawn(rows, name="fit", metrics=None, **stored):
    figure = fit_figures(StoredFit(metrics or {}, rows, **stored))[name]
    assert png(figure).startswith(b"\x89PNG")
    return figure.axes


def labelled(plot, name):
    return [own for own in (*plot.lines, *plot.collections) if own.get_label().strip() == name]


MANY, SCATTERED = np.linspace(0, 3, 30), np.random.default_rng(0).random((4, 500))


@pytest.mark.parametrize(
    ("rows", "along", "titles"),
    [
        (table(t=MANY, x=[1, 2]), "t", ["x = 1", "x = 2"]),
        (table(t=[1, 2], x=MANY), "x", ["t = 1", "t = 2"]),
        (table(t=MANY, x=[1, 2], y=[3]), "t", ["x = 1, y = 3", "x = 2, y = 3"]),
        (table("flux", t=MANY, x=[np.nan]), "t", [""]),
        (table(t=[1, 1, 1], x=MANY), "x", ["t = 1"]),
        (table(t=[1], x=[2]), "t", ["x = 2"]),
        (
            table(**dict(zip("txyz", SCATTERED, strict=True)), is_grid=False),
            "u of the model",
            ["all 500 values"],
        ),
    ],
)
def test_the_panels_suit_the_data_and_show_each_value(rows, along, titles):
    plots = drawn(rows)
    assert [(plot.get_xlabel(), plot.get_title()) for plot in plots] == [(along, t) for t in titles]
    shown = np.concatenate([own.get_ydata() for p in plots for own in labelled(p, "observed")])
    assert sorted(shown) == sorted(rows["observed"])


@pytest.mark.parametrize(("experiments", "times"), [(1, 3000), (40, 5)])
def test_of_too_many_series_some_are_drawn_beside_all_values(experiments, times):
    t = np.linspace(0, 3, times)
    rows = pd.concat([table(sample=n, t=t, x=MANY) for n in range(experiments)], ignore_index=True)
    plots = drawn(rows)
    assert 5 < len(plots) <= 16
    assert len(labelled(plots[-1], "observed")[0].get_ydata()) == len(rows)


def test_an_outlier_is_marked_and_leaves_the_scale_alone():
    rows = table(t=MANY, x=[0])
    rows.loc[5, ["observed", "outlier"]] = -9999, True
    for name, limit in (("fit", 1.2), ("residuals", 4)):
        [plot] = drawn(rows, name)
        assert np.abs(plot.get_ylim()).max() < limit
        assert labelled(plot, "outlier, off the scale")[0].get_xdata() == [MANY[5]]


def test_residuals_are_in_units_of_sigma_and_only_a_given_one_makes_bars():
    rows, given = table(t=MANY, x=[0, 1]), {"fit": {"noise": {"u": {"chi_squared": 60}}}}
    assert labelled(drawn(rows, metrics=given)[0], "± σ")
    assert not labelled(drawn(rows)[0], "± σ")
    plots = drawn(rows, "residuals")
    assert [plot.get_xlabel() for plot in plots] == ["t", "x"]
    assert plots[0].lines[-1].get_ydata() == pytest.approx((rows.observed - rows.fitted) / 0.05)


@pytest.mark.parametrize(("quantity", "factor"), [("u", 1), ("u.imag", 1j)])
def test_the_solution_gives_the_curve_between_the_data_if_it_is_the_fits(quantity, factor):
    t, x = np.linspace(0, 4, 21), np.linspace(0, 6, 24)
    solution = xr.Dataset({"u": (("t", "x"), factor * wave(t[:, None], x))}, {"t": t, "x": x})
    rows = table(quantity, t=[1.1], x=[0.3, 2, 3.7, 5])
    points, values = labelled(drawn(rows, solution=solution)[0], "model")[0].get_data()
    assert np.diff(points).max() < 0.05
    assert values == pytest.approx(wave(1.1, points), abs=5e-3)
    [line] = labelled(drawn(rows, solution=2 * solution)[0], "model")
    assert line.get_ydata() == pytest.approx(rows["fitted"])


def test_a_function_has_its_start_its_band_and_the_range_that_was_covered():
    u, learned = np.linspace(0, 2, 9), xr.Dataset()
    for name, values in (
        ("F", xr.DataArray(np.outer(u, u), {"F_u": u, "F_t": u})),
        ("D", xr.DataArray(u**2, {"D_u": u})),
    ):
        parts = {"": values, "_start": 0 * values, "_std": 0 * values + 0.1, "_determined": values}
        learned = learned.assign({name + suffix: own for suffix, own in parts.items()})
    covered = {"D": {"u": [0.5, 1]}, "F": {"u": [0, 1], "t": [1, 2]}}
    metrics = {"functions": {name: {"covered": own} for name, own in covered.items()}}
    plots = drawn(None, "learned_functions", metrics, learned=learned)
    assert plots[0].get_title() == "F(u, t): start"
    assert set(labelled(plots[1], "covered by the data")[0].get_ydata()) == {1, 2}
    assert plots[4].get_ylabel() == "D(u)"
    assert [*labelled(plots[4], "covered by the data")[0].get_xdata()] == [0.5, 1]
    assert not labelled(plots[4], "start")[0].get_ydata().any()
    [band] = labelled(plots[4], "± 2 standard errors")[0].get_paths()
    assert band.vertices[:, 1].max() == pytest.approx(4.2)


def test_correlations_are_written_out():
    matrix = {"a": {"a": 1, "b": -0.5}, "b": {"a": -0.5, "b": 1}}
    [plot] = drawn(None, "correlations", {"correlations": matrix})
    assert [text.get_text() for text in plot.texts] == ["1.00", "−0.50", "−0.50", "1.00"]
