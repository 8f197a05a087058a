"""The bases against derivatives and values known in closed form."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pneusa.equations.operators import Derivative
from pneusa.spaces.bases import BASES, Basis, Open, Place
from pneusa.spaces.grid import Grid

BOUNDARIES = ["periodic", "dirichlet", "neumann"]
SIZES = [8, 9, 2048, 2079]


def line(boundary, points, name="x"):
    return BASES[boundary](name, -1.0, 2.0, points)


def wavenumber(axis, number):
    return number * np.pi / axis.length * (2 if axis.periodic else 1)


def mode(axis, number, order=0, positions=None):
    """A derivative of one basis function."""
    x = axis.coordinates if positions is None else positions
    k = wavenumber(axis, number)
    phase = {"periodic": 0.3, "dirichlet": -np.pi / 2, "neumann": 0}[axis.boundary]
    return k**order * np.cos(k * (x - axis.start) + phase + order * np.pi / 2)


def product(axes, numbers, orders):
    factors = np.meshgrid(*map(mode, axes, numbers, orders), indexing="ij")
    return np.prod(factors, axis=0)


def differentiate(grid, values, orders, inversions=0):
    derivative = Derivative(tuple(orders), inversions, (0,) * len(orders))
    return grid.differentiation(derivative)(grid.tensor(values)).numpy()


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_sizes_cover_both_paths(boundary):
    assert [line(boundary, n).prefers_matrix for n in SIZES] == [True, True, False, False]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-5)])
@pytest.mark.parametrize("points", SIZES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_derivatives_up_to_the_highest_mode(boundary, points, dtype, tolerance):
    axis = line(boundary, points)
    highest = {"periodic": (points - 1) // 2, "dirichlet": points, "neumann": points - 1}[boundary]
    for order in range(1, 5):
        for number in (1, highest):
            found = differentiate(Grid([axis], dtype), mode(axis, number), [order])
            assert found.dtype == torch.zeros(0, dtype=dtype).numpy().dtype
            scale = wavenumber(axis, highest) ** order
            assert np.abs(found - mode(axis, number, order)).max() < tolerance * scale


@pytest.mark.parametrize("points", [8, 1024])
def test_the_nyquist_mode_is_a_cosine(points):
    axis = line("periodic", points)
    k, values = wavenumber(axis, points // 2), (-1.0) ** np.arange(points)
    for order, factor in [(1, 0), (2, -1), (3, 0), (4, 1)]:
        found = differentiate(Grid([axis]), values, [order]) / k**order
        np.testing.assert_allclose(found, factor * values, atol=1e-12)
    finer = line("periodic", 2 * points)
    found = Grid([axis]).transfer(Grid([finer]))(torch.tensor(values))
    np.testing.assert_allclose(found, np.cos(k * (finer.coordinates + 1)), atol=1e-11)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(BOUNDARIES), st.integers(8, 11), st.integers(1, 3), st.integers(0, 3)
        ),
        min_size=1,
        max_size=3,
    )
)
def test_mixed_derivatives_on_mixed_boundaries(choices):
    boundaries, sizes, numbers, orders = zip(*choices, strict=True)
    axes = list(map(line, boundaries, sizes, "xyz"))
    grid, zeros = Grid(axes), (0,) * len(axes)
    values, wanted = product(axes, numbers, zeros), product(axes, numbers, orders)
    batch = np.stack([values, 2 * values])
    tolerance = 1e-10 * np.abs(wanted).max()
    np.testing.assert_allclose(differentiate(grid, batch, orders)[1], 2 * wanted, atol=tolerance)

    symbol = grid.tensor(grid.symbol(Derivative(orders, 0, zeros)))
    by_symbol = grid.synthesis(orders)(grid.analysis()(grid.tensor(values)) * symbol)
    np.testing.assert_allclose(by_symbol, wanted, atol=tolerance)

    squares = sum(wavenumber(*pair) ** 2 for pair in zip(axes, numbers, strict=True))
    inverted = differentiate(grid, values, orders, inversions=1)
    np.testing.assert_allclose(inverted, -wanted / squares, atol=tolerance)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("position", range(3))
def test_a_long_axis_among_short_ones(boundary, position):
    axes = [line(boundary, 1024 if index == position else 6) for index in range(3)]
    found = differentiate(Grid(axes), product(axes, [2, 1, 2], [0, 0, 0]), [1, 1, 1])
    np.testing.assert_allclose(found, product(axes, [2, 1, 2], [1, 1, 1]), atol=1e-9)


@pytest.mark.parametrize("points", SIZES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_transfer_truncation_and_interpolation(boundary, points):
    axis, other = line(boundary, points), line(boundary, 20)
    grid = Grid([axis])
    values = grid.tensor(mode(axis, 1) + mode(axis, 3))
    wanted = mode(other, 1) + mode(other, 3)
    np.testing.assert_allclose(grid.transfer(Grid([other]))(values), wanted, atol=1e-11)
    modes = 2 if boundary == "dirichlet" else 3
    np.testing.assert_allclose(grid.truncation([modes])(values), mode(axis, 1), atol=1e-11)
    x = np.array([-1, -0.123, 1.7, 2])
    wanted = mode(axis, 1, 0, x) + mode(axis, 3, 0, x)
    np.testing.assert_allclose(grid.interpolation([x])(values), wanted, atol=1e-11)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("cells", "others"), [(1350, 640), (1323, 7), (1350, 1701)])
def test_a_long_axis_reaches_even_points_without_a_matrix(monkeypatch, boundary, cells, others):
    axis = line(boundary, 8).with_cells(cells)
    x = axis.with_cells(others).coordinates[2:]
    values = np.random.default_rng(0).normal(size=axis.points)
    wanted = axis.functions(x) @ np.linalg.solve(axis.functions(axis.coordinates), values)
    monkeypatch.delattr(Basis, "interpolation_matrix")
    grid = Grid([axis])
    np.testing.assert_allclose(grid.interpolation([x])(grid.tensor(values)), wanted, atol=1e-9)


def test_a_long_open_axis_keeps_its_period_when_it_is_interpolated():
    axis = Open.around("x", 0.0, 1.0, 801, None)
    x, k = np.linspace(0, 1, 301), axis.wavenumbers()[5]
    grid = Grid([axis])
    found = grid.interpolation([x])(grid.tensor(np.sin(k * axis.coordinates)))
    np.testing.assert_allclose(found, np.sin(k * x), atol=1e-11)


def test_the_inverse_laplacian_drops_the_mean():
    axis = line("neumann", 9)
    found = differentiate(Grid([axis]), 5 + mode(axis, 1), [0], inversions=1)
    np.testing.assert_allclose(found, -mode(axis, 1) / wavenumber(axis, 1) ** 2, atol=1e-12)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("cells", [1024, 2048, 4096])
def test_irfft_is_given_only_hermitian_spectra(monkeypatch, boundary, cells):
    """The CPU's ignores an imaginary mean or Nyquist term, and cuFFT may not."""
    axis, usual, imaginary = line(boundary, 8).with_cells(2048), torch.fft.irfftn, []

    def irfft(spectrum, s, **options):
        [n] = s
        ends = spectrum[..., [0, n // 2] if spectrum.shape[-1] > n // 2 else [0]]
        imaginary.append(float((ends + 0j).imag.abs().max()))
        return usual(spectrum, s, **options)

    monkeypatch.setattr(torch.fft, "irfftn", irfft)
    monkeypatch.setattr("pneusa.spaces.fourier._LARGE", np.inf)  # As on a GPU.
    place = Place(-1, torch.float64, torch.device("cpu"))
    for order in range(4):
        derivative = axis.derivative(place, order, target=axis.with_cells(cells))
        derivative(torch.randn(axis.points, dtype=torch.float64))
    assert imaginary == [0] * 4
