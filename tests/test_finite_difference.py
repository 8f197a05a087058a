"""The wave's reference solver, against standing waves and the spectral solver."""

import numpy as np
import pytest

from pneusa.solvers.finite_difference import leapfrog
from tests.solving import axis, error, orders, pose, solve


def frames(initial, speed_squared, times, **options):
    spacings = [np.pi / (points - 1) for points in initial.shape]
    fields = leapfrog(initial, speed_squared, spacings, np.array(times), **options)
    return np.array([field.copy() for field in fields])


def standing_wave_error(cells, times=(0, 0.5, 1), **options):
    x, y = np.ix_(np.linspace(0, np.pi, cells + 1), np.linspace(0, np.pi, 2 * cells + 1))
    initial = np.cos(3 * x) * np.cos(4 * y)
    exact = np.multiply.outer(np.cos(10 * np.array(times)), initial)
    return error(frames(initial, 4.0, times, **options), exact)


@pytest.mark.parametrize(("fourth_order", "order"), [(False, 2), (True, 4)])
def test_order_in_time(fourth_order, order):
    errors = [standing_wave_error(48, step=h, fourth_order=fourth_order) for h in (0.01, 0.005)]
    assert orders(errors) == pytest.approx(order, abs=0.3)


def test_order_in_space():
    errors = [standing_wave_error(n, (0, 0.1), step=0.001, fourth_order=True) for n in (12, 24)]
    assert orders(errors) == pytest.approx(8, abs=0.3)


def test_uneven_outputs_keep_the_accuracy():
    even, uneven = (
        standing_wave_error(48, times, step=0.01, fourth_order=True)
        for times in ((0, 0.1, 0.4, 0.5), (0, 0.113, 0.117, 0.5))
    )
    assert uneven < 3 * even


def test_a_varying_speed_agrees_with_the_spectral_solver():
    walls = axis("neumann", 33)
    discrete = pose(
        {"u": "v", "v": "(2 + cos(y))*laplace(u)"},
        {"u": "cos(x)*cos(2*y)", "v": 0},
        axes={"x": walls, "y": walls},
    )
    spectral, y = solve(discrete, step=0.005)["u"], discrete.grid.axes[1].coordinates
    found = frames(spectral[0], 2 + np.cos(y), (0, 0.5, 1), step=0.01, fourth_order=True)
    assert error(found, spectral) < 1e-6


@pytest.mark.parametrize("threads", [2, 3, 7])
def test_the_number_of_threads_changes_nothing(monkeypatch, threads):
    initial = np.random.default_rng(0).normal(size=(6, 11))

    def with_threads(count):
        monkeypatch.setattr("torch.get_num_threads", lambda: count)
        return frames(initial, 1.0, (0, 0.05, 0.12), step=0.02, fourth_order=True)

    assert np.array_equal(with_threads(threads), with_threads(1))
