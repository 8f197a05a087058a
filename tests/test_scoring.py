"""The windowed relative error, against values worked out from its definition."""

import numpy as np
import pytest
import torch

from pneusa.errors import InputError
from pneusa.evaluation.scores import Misfit
from pneusa.problem.problem import merge_times
from pneusa.problem.score import Score
from tests.solving import axis, pose

TIMES = np.linspace(0, 1, 11)


@pytest.fixture(scope="module")
def problem():
    x = axis("neumann", 11, [0, 1])
    return pose({"u": "v", "v": "u"}, {"u": 0, "v": 0}, x, outputs=11, t_train=0.3).problem


def misfit(prediction, reference, natural=None):
    tensors = [{n: torch.tensor(v) for n, v in part.items()} for part in (prediction, reference)]
    return Misfit.between(*tensors, TIMES, natural)


@pytest.mark.parametrize("per_time", [False, True])
def test_errors_by_window_and_sample(problem, per_time):
    rng = np.random.default_rng(0)
    u, v, du, dv = rng.normal(size=(4, 2, 11, 5))
    reference, changes = {"u": u, "v": 100 * (v + 1j * u)}, {"u": du / 10, "v": 1j * dv}
    spec = {"windows": {"middle": [0.2, 0.7]}, "per_time": per_time}
    prediction = {name: reference[name] + changes[name] for name in reference}
    found = misfit(prediction, reference).by_window(Score.read(spec, problem, ["u", "v"]))
    windows = {"train": (0, 4), "extrapolation": (4, 11), "all": (0, 11), "middle": (3, 8)}
    assert found.keys() == windows.keys()
    for name, (first, stop) in windows.items():
        over = 2 if per_time else (1, 2)
        ratios = [
            np.linalg.norm(changes[f][:, first:stop], axis=over)
            / np.linalg.norm(reference[f][:, first:stop], axis=over)
            for f in "uv"
        ]
        np.testing.assert_allclose(found[name], np.reshape(ratios, (2, 2, -1)).mean(axis=(0, 2)))


def test_a_zero_field_is_measured_against_what_drives_it_or_absolutely():
    ones = np.ones((1, 11, 3))
    natural = np.array([[[0.0], [16.0]]])
    beside = misfit({"u": 4 * ones, "v": ones}, {"u": 4 * ones, "v": 1e-15 * ones}, natural)
    assert beside.overall() == pytest.approx(1 / 8)
    assert misfit({"u": ones / 2}, {"u": 0 * ones}).overall() == pytest.approx(0.5)


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_the_units_do_not_matter_in_single_precision(size):
    values = np.full((1, 11, 3), size, dtype=np.float32)
    assert misfit({"u": 1.5 * values}, {"u": values}).overall() == pytest.approx(0.5)


def test_without_t_train_there_is_no_extrapolation():
    ones = {"u": np.ones((1, 11, 3))}
    score = Score.read(None, pose("u", 0, outputs=11).problem, ["u"])
    assert list(misfit(ones, ones).by_window(score)) == ["train", "all"]


def test_a_region_holds_the_points_on_its_edges(problem):
    score = Score.read({"region": {"x": [0.3, 0.7]}}, problem, ["u"])
    assert score.inside([problem.axes[0].coordinates])[0].tolist() == [3, 4, 5, 6, 7]


def test_times_that_differ_by_rounding_are_merged():
    merged = merge_times(TIMES, np.array([0.3, 0.35, 1 - 1e-13]))
    assert merged.tolist() == sorted([*TIMES, 0.35])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"field": "u"}, "Did you mean 'fields'"),
        ({"fields": ["w"]}, "no field 'w'"),
        ({"region": {"y": [0, 1]}}, "unknown key 'y'"),
        ({"region": {"x": [0.31, 0.32]}}, "no point"),
        ({"region": [0, 1]}, "mapping"),
        ({"windows": {"train": [0, 1]}}, "another name"),
        ({"windows": {"late": [0.5, 2]}}, "end by t = 1"),
        ({"windows": {"brief": [0.31, 0.32]}}, "output time"),
        ({"per_time": "yes"}, "true or false"),
    ],
)
def test_an_unusable_score_is_refused(problem, spec, message):
    with pytest.raises(InputError, match=message):
        Score.read(spec, problem, ["u", "v"]).inside([problem.axes[0].coordinates])
