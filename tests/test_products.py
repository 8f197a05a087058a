"""Large products, which oneDNN may take, against einsum in double precision."""

import pytest
import torch

from pneusa.numerics import products
from pneusa.numerics.loop import Loop
from pneusa.numerics.products import along, matrix_map

pytestmark = pytest.mark.skipif(
    not torch.backends.mkldnn.is_available(), reason="this PyTorch has no oneDNN"
)


@pytest.fixture
def calls(monkeypatch):
    """Sends every product to oneDNN, on any processor, and lists them."""
    found, real = [], products._by_onednn
    monkeypatch.setattr(products, "_MANY", 1)
    monkeypatch.setattr(products, "onednn_is_faster", lambda: True)
    monkeypatch.setattr(products, "_by_onednn", lambda *both: found.append(1) or real(*both))
    torch.manual_seed(0)
    return found


def by_einsum(matrix, dim, values):
    return torch.einsum("ij,...j->...i", matrix, values.movedim(dim, -1)).movedim(-1, dim)


@pytest.mark.parametrize("dim", [-1, -2, -3])
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_a_product_and_its_first_two_derivatives(calls, dim, batch):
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
    assert calls


def test_forward_derivatives_and_vmap_keep_matmul(calls):
    matrix, values, tangent = torch.randn(3, 5, 5)
    apply = matrix_map(matrix, -1)
    torch.testing.assert_close(torch.func.jvp(apply, (values,), (tangent,))[1], tangent @ matrix.T)
    torch.testing.assert_close(torch.func.vmap(apply)(values), values @ matrix.T)
    with torch.autograd.forward_ad.dual_level():
        dual = apply(torch.autograd.forward_ad.make_dual(values, tangent))
        torch.testing.assert_close(
            torch.autograd.forward_ad.unpack_dual(dual)[1], tangent @ matrix.T
        )
    assert not calls


@pytest.mark.parametrize("dim", [-1, -2])
def test_a_recorded_step_repeats_it(calls, dim):
    matrix, state = torch.randn(2, 5, 5)
    loop = Loop.of(matrix_map(matrix, dim), state, [], [], check=False)
    wanted = by_einsum(matrix.matrix_power(3), dim, state)
    torch.testing.assert_close(loop(state, [], [], 3)[-1], wanted, atol=1e-4, rtol=1e-4)
    assert calls
