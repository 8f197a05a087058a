"""Products along one dimension, against einsum in double precision."""

import pytest
import torch

from pneusa.spaces.products import along, matrix_map
from pneusa.stepping.scan import Scan


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def by_einsum(matrix, dim, values):
    return torch.einsum("ij,...j->...i", matrix, values.movedim(dim, -1)).movedim(-1, dim)


@pytest.mark.parametrize("dim", [-1, -2, -3])
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_a_product_and_its_first_two_derivatives(dim, batch):
    values = torch.randn(*batch, 6, 5, 8)[..., ::2]
    matrix = torch.randn(7, values.shape[dim])

    def derivatives(product, dtype):
        inputs = [part.to(dtype, copy=True).requires_grad_() for part in (matrix, values)]
        result = product(inputs[0], dim, inputs[1])
        first = torch.autograd.grad(result.square().sum(), inputs, create_graph=True)
        second = torch.autograd.grad(sum(part.square().sum() for part in first), inputs)
        return result, *first, *second

    for found, wanted in zip(
        derivatives(along, torch.float32), derivatives(by_einsum, torch.float64), strict=True
    ):
        assert (found - wanted).norm() < 1e-5 * wanted.norm()


@pytest.mark.parametrize("dim", [-1, -2, -3])
def test_a_large_product_by_its_kernel(dim):
    values = torch.randn(2, 50, 41, 2, 37)[:, :, :, 0]
    matrix = torch.randn(33, values.shape[dim])
    torch.testing.assert_close(along(matrix, dim, values), by_einsum(matrix, dim, values))
    torch.testing.assert_close(matrix_map(matrix, dim)(values), by_einsum(matrix, dim, values))


def test_forward_derivatives_and_vmap():
    matrix, values, tangent = torch.randn(3, 5, 5)
    apply = matrix_map(matrix, -1)
    torch.testing.assert_close(torch.func.jvp(apply, (values,), (tangent,))[1], tangent @ matrix.T)
    torch.testing.assert_close(torch.func.vmap(apply)(values), values @ matrix.T)
    with torch.autograd.forward_ad.dual_level():
        dual = apply(torch.autograd.forward_ad.make_dual(values, tangent))
        torch.testing.assert_close(
            torch.autograd.forward_ad.unpack_dual(dual)[1], tangent @ matrix.T
        )


@pytest.mark.parametrize("dim", [-1, -2])
def test_a_recorded_step_repeats_it(dim):
    matrix, state = torch.randn(2, 5, 5)
    apply = matrix_map(matrix, dim)
    _, states = Scan(lambda state: [apply(state)], steps=3)(state)
    wanted = by_einsum(matrix.matrix_power(3), dim, state)
    torch.testing.assert_close(states[-1], wanted, atol=1e-4, rtol=1e-4)
