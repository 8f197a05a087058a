"""The tutorial's commands print what it says, and find the law that made its data."""

import re
import shlex

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import pneusa
from pneusa import progress
from pneusa.app.cli import main
from tests.test_docs import ROOT, examples, run_code

PAGE, EXAMPLES = "docs/fitting_tutorial.md", ROOT / "configs/examples"
NUMBER = r"-?\d+(?:\.\d+)?"
CELLS = (np.arange(800) + 0.5) / 100


def finite_volumes(start, times):
    """With D = 0.1 + 0.4 u², whose integral is Kirchhoff's potential."""

    def rate(t, u):
        padded = np.r_[u[0], u, u[-1]]
        return np.diff(0.1 * padded + 0.4 * padded**3 / 3, 2) * 100**2

    how = {"rtol": 1e-9, "atol": 1e-11, "lband": 1, "uband": 1}
    return solve_ivp(rate, (0, times[-1]), start, "LSODA", times, **how).y.T


def test_the_page_shows_the_packaged_files():
    constant, law, _ = examples(PAGE, "yaml")
    assert constant in (EXAMPLES / "learn_dye.yaml").read_text()
    assert law in (EXAMPLES / "learn_dye_law.yaml").read_text()
    assert (EXAMPLES / "learn_dye.csv").read_text().startswith(examples(PAGE, "csv")[0])


def test_the_data_are_those_of_the_stated_law():
    t, x, u = np.loadtxt(EXAMPLES / "learn_dye.csv", delimiter=",", skiprows=1).T
    states = finite_volumes(np.exp(-(CELLS**2) / 4), t[::6])
    exact = np.ravel([np.interp(x[:6], CELLS, state) for state in states])
    assert u == pytest.approx(exact + 0.005 * np.random.default_rng(0).normal(size=144), abs=1e-4)


def test_the_commands_print_what_the_page_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(progress, "SECONDS_TO_FIRST_ITERATION", 0)
    (tmp_path / "forecast.yaml").write_text(examples(PAGE, "yaml")[-1])
    for command in examples(PAGE, "sh"):
        assert main(shlex.split(command)[1:]) == 0
    run_code(examples(PAGE, "python"))
    said = capsys.readouterr().out + (tmp_path / "runs/report.html").read_text("utf-8")
    for line in "".join(examples(PAGE, "text")).splitlines():
        pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line)))
        shown = pytest.approx([*map(float, re.findall(NUMBER, line))], rel=0.05, abs=1e-4)
        assert shown in [[*map(float, own.groups())] for own in re.finditer(pattern, said)], line
    assert re.search(r"least squares, iteration \d+ after \d+ s: misfit 0\.\d+, D = 0\.19", said)

    law = xr.load_dataset("runs/law/learned.nc")
    assert (abs(law.D - (0.1 + 0.4 * law.D_u**2)) < 3 * law.D_std).all()
    forecast = pneusa.load("runs/forecast").solution.u[-1]
    [truth] = finite_volumes(0.8 * np.exp(-((CELLS - 4) ** 2)), [24])
    assert forecast.values == pytest.approx(np.interp(forecast.x, CELLS, truth), abs=3e-3)
    drawn = {"fit", "residuals", "learned_functions", "fields"}
    assert {path.stem for path in tmp_path.glob("runs/law/figures/*.png")} == drawn
    assert drawn <= set(EventAccumulator("runs/law").Reload().Tags()["images"])
