"""The random initial states have the properties that define them."""

import numpy as np
import pytest

from pneusa.data import Burgers, KleinGordon
from pneusa.errors import InputError
from pneusa.problem import families
from pneusa.problem.profiles import Bindings
from pneusa.spaces.bases import Cosine, Fourier, Sine
from pneusa.spaces.grid import Grid

GRIDS = {
    **dict.fromkeys(families.KLEIN_GORDON, (Sine("x", -4, 4, 399),)),
    **dict.fromkeys(families.WAVE, tuple(Cosine(name, -4, 4, 81) for name in "xy")),
    **dict.fromkeys(families.BURGERS, tuple(Fourier(name, 0, 4, 24) for name in "xy")),
}
ALL = families.KLEIN_GORDON | families.WAVE | families.BURGERS


def draw(name, *, seed=0, count=4, axes=None):
    where = Bindings(Grid(axes or GRIDS[name]), samples=tuple(range(count)), seed=seed)
    return np.array([families.FamilyProfile(ALL[name], index)(where) for index in (0, 1)])


@pytest.mark.parametrize("name", ALL)
def test_a_state_depends_on_its_seed_and_index_alone(name):
    states = draw(name, count=3)
    np.testing.assert_array_equal(draw(name, count=2), states[:, :2])
    assert not np.allclose(states[:, 0], states[:, 1])
    assert not np.allclose(draw(name, seed=1, count=1)[:, 0], states[:, 1])
    finer = draw(name, count=1, axes=[a.with_cells(2 * a.cells) for a in GRIDS[name]])
    shared = [slice(int(a.boundary == "dirichlet"), None, 2) for a in GRIDS[name]]
    np.testing.assert_allclose(finer[:, 0, *shared], states[:, 0], atol=1e-12)


def test_gaussians_have_the_stated_heights_centres_and_widths():
    u, v = draw("gaussian", count=20)
    x = GRIDS["gaussian"][0].coordinates
    weights = u / u.sum(axis=1, keepdims=True)
    centres = weights @ x
    widths = np.sqrt(weights @ x**2 - centres**2)
    assert 1.98 < u.max(axis=1).min() < u.max() <= 5
    assert np.abs(centres).max() <= 1.5
    assert 0.08 <= widths.min() < widths.max() <= 0.25
    assert not v.any()


@pytest.mark.parametrize(
    ("name", "highest"), [("low_fourier", 3), ("medium_fourier", 5), ("vortex", 4)]
)
def test_velocities_have_unit_energy_and_a_limited_band(name, highest):
    velocity = draw(name)
    np.testing.assert_allclose((velocity**2).sum(axis=0).mean(axis=(1, 2)), 0.5)
    spectrum = np.abs(np.fft.fft2(velocity, norm="forward")).max(axis=(0, 1, 3))
    assert np.abs(np.fft.fftfreq(24, 1 / 24))[spectrum > 1e-12].max() == highest


def test_vortices_have_no_divergence():
    u, v = np.fft.fft2(draw("vortex"), norm="forward")
    k = np.fft.fftfreq(24, 1 / 24)
    assert np.abs(k[:, None] * u + k * v).max() < 1e-13


@pytest.mark.parametrize("name", families.BURGERS)
def test_velocities_are_drawn_on_the_given_domain(name):
    data = Burgers(
        family=name, domain={"x": [0, "4/3"], "y": [0, "4/3"]}, points=24, background_modes=11
    )
    np.testing.assert_allclose(data.problem.initial_values()[0], draw(name)[:, 0], atol=1e-12)


def test_vortices_have_no_divergence_on_an_oblong_domain():
    data = Burgers(
        family="vortex", domain={"x": [1, 2], "y": [0, 3]}, points=24, background_modes=11
    )
    u, v = np.fft.fft2(data.problem.initial_values()[0], norm="forward")
    k = np.fft.fftfreq(24, 1 / 24)
    assert np.abs(k[:, None] * u + k / 3 * v).max() < 1e-13
    assert (np.abs(u) ** 2 + np.abs(v) ** 2).sum() == pytest.approx(0.5)


@pytest.mark.parametrize("name", families.WAVE)
def test_waves_start_at_rest(name):
    assert not draw(name, count=1)[1].any()


def test_held_out_states_follow_the_training_states():
    data = KleinGordon(family="sine_mixture", train_states=2, test_states=2, points=399)
    states = draw("sine_mixture").swapaxes(0, 1)
    np.testing.assert_array_equal(data.problem.initial_values(), states[:2])
    np.testing.assert_array_equal(data.test_problem.initial_values(), states[2:])


def test_an_unknown_family_is_refused():
    with pytest.raises(InputError, match="Did you mean 'gaussian'"):
        KleinGordon(family="gausian")
