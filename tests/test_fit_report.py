"""The page of a fit, and that of several."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

from pneusa.app.cli import main
from pneusa.evaluation.fit_text import with_error
from tests.test_fit_figures import table

STORED, SCRIPT = Path(__file__).parent / "stored", "<script>$^$"
ROWS = table(t=np.linspace(0, 3, 10), x=[0, 1])


def stored_fit(folder, aic, rows=ROWS):
    folder.mkdir(parents=True)
    fit = {"values": len(rows) - int(rows["outlier"].sum()), "error": {"direct": 0.0123}}
    fit |= {"aic": aic, "effective_parameters": 2.0, "noise": {"u": {"sigma": 0.05}}}
    metrics = {
        "method": "direct",
        "fit": fit,
        "constants": {"a": 1.23456, "b": [2, 3]},
        "standard_errors": {"a": 0.0021, "b": [0.5, None]},
        "correlations": {"a": {"a": 1, "b[0]": -0.987}, "b[0]": {"a": -0.987, "b[0]": 1}},
        "warnings": [f"Mind {SCRIPT}."],
    }
    (folder / "metrics.json").write_text(json.dumps(metrics))
    data = {"equations": {"u": f"a*u_xx {SCRIPT}"}, "constants": {"a": 1}, "learn": ["a"]}
    (folder / "config.yaml").write_text(yaml.safe_dump({"data": {"init_args": data}}))
    rows.to_csv(folder / "fit.csv", index=False)
    return folder


@pytest.fixture
def page(tmp_path):
    def written(*folders):
        assert main(["report", *map(str, folders), f"--out={tmp_path / 'page.html'}"]) == 0
        text = (tmp_path / "page.html").read_text("utf-8")
        assert "<script" not in text
        return text

    return written


def with_outlier(rows):
    return rows.assign(outlier=rows.index == 3)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (675.519, 131.2, "680 ± 130"),
        (0.048089, 0.00312, "0.0481 ± 0.0031"),
        (3.7112e-6, 2.68e-8, "(3.711 ± 0.027)e-6"),
        (-1e-4, 0.0999, "0.00 ± 0.10"),
        (2.0, 0.0, "2 ± 0"),
        (2.5, None, "2.5 (undetermined)"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, error, text):
    assert with_error(value, error) == text


def test_the_page_of_a_fit_has_all_of_its_results(tmp_path, page):
    text = page(stored_fit(tmp_path / "run", -12.34, with_outlier(ROWS)))
    for part in ("u_t = a*u_xx &lt;", "1.2346 ± 0.0021", "3 (undetermined)", "-0.987", "AIC -12.3"):
        assert part in text
    assert "Noise of u: 0.05" in text and "Mind &lt;" in text
    assert f"{ROWS['observed'][3]:.6g}" in text
    assert text.count("data:image/png") == 3
    assert r"a & 1.2346 $\pm$ 0.0021 \\" in (tmp_path / "tables/constants.tex").read_text("utf-8")


def test_fits_of_the_same_data_are_ranked_whatever_their_order_and_names(tmp_path, page):
    runs = tmp_path / "runs"
    folders = [
        stored_fit(runs / "_$^$ & co", 30),
        stored_fit(runs / "best", 10, ROWS[::-1].assign(quantity="signal")),
    ]
    shutil.copytree(STORED / "release_1_data_set", runs / "forecast")
    for text in (page(*folders), page(runs)):
        assert "clearly favour best: the next, _$^$ &amp; co, has a ΔAIC of 20.0" in text
        assert text.count("data:image/png") == 1
    assert "decide between best and run" in page(folders[1], stored_fit(tmp_path / "run", 11))


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        (ROWS.assign(observed=ROWS["observed"] * 1000), "rank fits of\ndifferent data"),
        (ROWS[1:], "rank fits of\ndifferent data"),
        (with_outlier(ROWS), "fitted different parts of them"),
    ],
)
def test_fits_of_different_values_are_not_ranked(tmp_path, page, rows, said):
    text = page(stored_fit(tmp_path / "a/run", 30), stored_fit(tmp_path / "b/run", 10, rows))
    assert said in text and "b/run" in text
    assert "ΔAIC" not in text


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("format_1_constants", "Constants, with standard errors"),
        ("release_1_closure", "observations (fit)"),
        ("release_1_discovery", "0.099946*u_xx"),
        ("release_1_field", "The learned fields"),
        ("release_1_initial", "The learned fields"),
    ],
)
def test_a_fit_of_an_earlier_release_has_a_page(tmp_path, page, name, said):
    assert said in page(STORED / name)
    assert f"{name} has no fit.csv" in page(STORED / name, stored_fit(tmp_path / "run", 1))


def test_what_is_no_fit_or_is_damaged_is_named(tmp_path, capsys):
    run = stored_fit(tmp_path / "run", 1)
    assert main(["report", str(run), str(tmp_path / "nowhere")]) == 2
    assert "nowhere is no finished fit" in capsys.readouterr().err
    (run / "fit.csv").write_bytes((run / "fit.csv").read_bytes()[:-30])
    assert main(["report", str(run)]) == 2
    assert "fit.csv is damaged" in capsys.readouterr().err
