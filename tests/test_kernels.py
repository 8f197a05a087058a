"""The generated kernels and their fusion, against NumPy and against PyTorch's own operations."""

import random
from functools import partial

import numpy as np
import pytest
import torch

from pneusa.kernels.builder import Target
from pneusa.kernels.fft import Transform, fft_kernel
from pneusa.kernels.linking import Call, run
from pneusa.kernels.matmul import matmul_kernel
from pneusa.spaces import fourier
from pneusa.stepping.loop import latest_loop
from pneusa.stepping.scan import Scan
from tests.solving import axis, error, pose, simulator

# The registers of AVX-512, AVX2 and Neon. LLVM splits a vector that the processor lacks.
TARGETS = [Target(4, 64, 32), Target(8, 32, 16), Target(4, 16, 32)]


def guarded(shape, dtype):
    """An array, and the memory around it, which is NaN."""
    memory = np.full(np.prod(shape) + 64, np.nan, dtype)
    return memory[32:-32].reshape(shape), memory


@pytest.mark.parametrize("is_inverse", [False, True])
@pytest.mark.parametrize(
    ("target", "points", "modes", "inner", "is_real"),
    [
        (TARGETS[0], 128, 43, 1, True),
        (TARGETS[1], 96, 49, 1, True),
        (TARGETS[2], 90, 46, 1, True),
        (TARGETS[0], 4, 3, 1, True),
        (TARGETS[1], 33, 17, 1, True),
        (TARGETS[0], 20, 11, 11, True),
        (TARGETS[0], 48, 33, 17, False),
        (TARGETS[1], 38, 38, 3, False),
        (TARGETS[2], 7, 1, 1, False),
    ],
)
def test_a_transform_is_numpys(target, points, modes, inner, is_real, is_inverse):
    real, pair = f"f{target.itemsize}", f"c{2 * target.itemsize}"
    arrays = (
        guarded((70, points, inner), real if is_real else pair),
        guarded((70, modes, inner), pair),
    )
    (given, _), (found, around) = arrays[:: -1 if is_inverse else 1]
    given.view(real)[:] = np.random.default_rng(0).normal(size=given.view(real).shape)
    shape = Transform(70, points, modes, inner, is_real, is_inverse, 1.0, 1.0)
    run(fft_kernel(target, shape), found.ctypes.data, given.ctypes.data)
    kept = np.arange(modes) if is_real else np.r_[: (modes + 1) // 2, points - modes // 2 : points]
    if is_inverse:
        whole = np.zeros((70, points, inner), complex)
        whole[:, kept] = given
        wanted = (np.fft.irfft if is_real else np.fft.ifft)(whole, points, 1, "forward")
    else:
        wanted = np.fft.fft(given.astype(complex), axis=1)[:, kept]
    assert error(found, wanted) < 3 * np.finfo(real).eps
    assert np.isnan(around).sum() == 64


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("sizes", [(1, 1, 9, 201), (3, 29, 7, 49), (2, 5, 2, 3)])
def test_a_matrix_product_is_numpys(target, sizes):
    (batch, rows, terms, columns), rng = sizes, np.random.default_rng(0)
    c, around = guarded((batch, rows, columns), f"f{target.itemsize}")
    a = rng.integers(-9, 9, (batch, terms, rows)).astype(c.dtype).mT
    b = np.broadcast_to(
        rng.integers(-9, 9, (terms, columns)).astype(c.dtype), (batch, terms, columns)
    )
    strides = (tuple(step // c.itemsize for step in x.strides) for x in (c, a, b))
    run(matmul_kernel(target, sizes, *strides), *(x.ctypes.data for x in (c, a, b)))
    assert (c == a @ b).all()
    assert np.isnan(around).sum() == 64


@pytest.mark.parametrize(("points", "modes"), [((6, 8), (3, 5)), ((5, 23), (5, 4))])
def test_the_transforms_have_their_transposes(points, modes):
    """23 is too large a prime for a kernel."""
    values = torch.randn(points, dtype=torch.float64, requires_grad=True)
    spectrum = torch.randn(modes, dtype=torch.complex128, requires_grad=True)
    for function, given, sizes in (
        (fourier.analyse_by_axes, values, modes),
        (fourier.synthesise_by_axes, spectrum, points),
    ):
        own = partial(lambda f, n, x: f(x, [-2, -1], n, "ortho"), function, sizes)
        assert torch.autograd.gradcheck(own, given, check_forward_ad=True, fast_mode=True)


_MATRIX = torch.arange(19.0 * 19, dtype=torch.float64).view(19, 19).sin() / 4
# Each keeps the shape (3, 2, 19).
OPERATIONS = [
    lambda a, b: torch.addcmul(a, a, b, value=0.3) - 0.2 * b,
    lambda a, b: torch.stack([a[2] * b[0], b[1], a[0] - 1]),
    lambda a, b: torch.cat([a[..., 5:], b[..., :5].flip(-1)], -1),
    lambda a, b: a * b.sum(-1, keepdim=True) / 9 + b.mean(0),
    lambda a, b: a - (a * b).mean() + b[:, :1],
    lambda a, b: a @ _MATRIX + (_MATRIX[:2, :2] @ b),
    lambda a, b: (a[..., None, :] @ b[..., None])[..., 0] / 9 + a,
    lambda a, b: torch.where(a > b, a.abs(), torch.maximum(a, 2 * b)).clamp(max=2),
    lambda a, b: (1 + a**2) ** -0.5 + b / (2 + a.sin()),
    lambda a, b: (a + 1).permute(2, 0, 1).contiguous().mul_(2).permute(1, 2, 0) - b,
    lambda a, b: (torch.complex(a, b) * (1 - 2j) * torch.complex(b, b)).imag / 3,
    lambda a, b: torch.view_as_real(torch.complex(a, b) * b).flatten(-2)[..., 3:22],
    lambda a, b: (a.flatten() * b.flatten().flip(0)).view(3, 2, 19),
    lambda a, b: a.clone().select_scatter(b[1], 0, 0).tanh(),
    lambda a, b: _overwritten(a * 2, b),
]


def _overwritten(a, b):
    before = a + 1
    a[1, :, 2:7] = b[0, :, :5]
    return a - before.roll(1, 0)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_step_and_its_derivatives_are_pytorchs(seed):
    draw = random.Random(seed)
    program = [(f, draw.random(), draw.random()) for f in draw.sample(OPERATIONS, 5)]

    def body(state, row, constant):
        known = [state, state * row + constant]
        for function, *places in program:
            known.append(function(*(known[int(at**0.4 * len(known))] for at in places)))
        return [sum(known[2:]) / 8]

    def plain(state, rows, constant):
        for row in rows:
            [state] = body(state, row, constant)
        return state

    def results(function):
        value, pull_back = torch.func.vjp(function, *given)
        return value, *torch.func.vmap(pull_back)(torch.stack([value, given[0]]))

    torch.manual_seed(seed)
    given = [torch.rand(shape).double() - 0.5 for shape in ((3, 2, 19), (3, 19), (2, 1))]
    scan = Scan(body, 3, streams=1)
    torch.testing.assert_close(results(lambda *inputs: scan(*inputs)[0]), results(plain))


def test_threads_change_no_bit():
    def body(u, a):
        return [u + a * fourier.synthesise_by_axes(u @ u[0, :9].T, [-1], [182], "ortho")]

    found, start = [], torch.arange(3 * 401 * 182.0).double().view(3, 401, 182).sin()
    for threads in (3, 1):
        torch.set_num_threads(threads)
        a = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
        last = Scan(body, 2)(start, a)[0]
        found.append([last, *torch.autograd.grad(last, a, start)])
    assert all(map(torch.equal, *found))
    [plain] = body(*body(start, a), a)
    torch.testing.assert_close(found[0], [plain, *torch.autograd.grad(plain, a, start)])


@pytest.mark.parametrize(("integrator", "calls"), [("etdrk4", 4 * 2 * 2 + 9), ("rk4", 4 * 2 + 5)])
def test_arithmetic_passes_over_memory_once_between_transforms(integrator, calls):
    """A stage of ETDRK4 has two transforms along two axes, products, and then sums."""
    rates = {"u": "0.1*u_xx - u*v^2 + 1 - u", "v": "0.2*v_yy + u*v^2 - v"}
    box = {"x": axis(points=12), "y": axis(points=16)}
    discrete = pose(rates, {"u": "sin(x)", "v": "cos(y)"}, axes=box, t_end=0.1, outputs=2)
    simulator(discrete, integrator=integrator, substeps=30).solve(
        discrete, discrete.initial_state()
    )
    step = latest_loop().step
    assert all(isinstance(own, Call) for own in step.calls)
    assert len(step.calls) == calls
