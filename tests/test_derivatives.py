"""A simulator's derivatives, by every mode and transform, against exact ones."""

import copy
from math import e, exp, pi

import numpy as np
import pytest
import torch
import xarray as xr
from torch import func, nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrize

import pneusa
from pneusa import InputError, PneusaError, Simulator
from tests.derivatives import misses
from tests.solving import axis

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

STEPS = pytest.mark.parametrize("stepping", [{}, {"step": 0.01}], ids=["automatic", "given"])
WALLS = {"x": axis("walls", 48, [0, 1])}


def number(value, **options):
    return torch.tensor(value, dtype=torch.float64, **options)


def ring(rate, points=32, **options):
    return Simulator(equations={"u": rate}, axes={"x": axis(points=points)}, **options)


class Growth(nn.Module):
    """z u. Unless it is `traceable`, it reads a value in Python."""

    def __init__(self, z, traceable=True):
        super().__init__()
        self.z, self.traceable = z, traceable

    def forward(self, features):
        u = features.state["u"][None]
        return self.z * u if self.traceable or u.max() < 1e9 else u


@pytest.mark.parametrize("seed", range(9))
def test_random_problems(seed):
    text, found = misses(seed)
    assert max(found.values()) < 1, (text, found)


@pytest.mark.parametrize("group", ["constants", "coefficients"])
def test_a_gradient_between_walls_leaves_the_solution_as_it_is(group):
    sim = Simulator(
        equations={"u": "k*u_xx"}, axes=WALLS, boundaries={"u": {"x": "u = 0"}}, **{group: {"k": 1}}
    )
    start, k = (pi * sim.coords["x"]).sin(), number(0.1, requires_grad=True)
    total = sim({"u": start}, [0, 0.5, 1], **{group: {"k": k}})["u"][-1].sum()
    total.backward()
    exact = float(start.sum()) * exp(-0.1 * pi**2)
    assert (total.item(), k.grad.item()) == pytest.approx((exact, -(pi**2) * exact), rel=1e-5)


@STEPS
@pytest.mark.parametrize("traceable", [True, False])
def test_steps_that_are_computed_again_read_the_weights_of_their_call(traceable, stepping):
    closure = Growth(nn.Parameter(number(0.0)), traceable)
    sim = ring("0*u", closure=closure, memory_budget=2e5, **stepping)
    z, state = number(1.0, requires_grad=True), {"u": torch.ones(64, 32).double()}
    func.functional_call(sim, {"closure.z": z}, (state, [0, 1]))["u"][:, -1].mean().backward()
    assert z.grad.item() == pytest.approx(e, rel=1e-5)

    del closure.z
    closure.z = first = number(1.0, requires_grad=True)
    middle = sim(state, [0, 1])["u"][:, -1]
    closure.z = -2.0
    sim({"u": middle}, [1, 2])["u"][:, -1].mean().backward()
    assert first.grad.item() == pytest.approx(exp(-1), rel=1e-5)


def test_a_value_from_outside_the_closure_that_has_changed_is_refused():
    class Outside(nn.Module):
        def forward(self, features):
            return Growth(held[0], traceable=False)(features)

    held = [number(1.0, requires_grad=True)]
    sim = ring("0*u", closure=Outside(), memory_budget=1e5, step=0.01)
    last = sim({"u": torch.ones(64, 32).double()}, [0, 1])["u"][:, -1].mean()
    held[0] = number(2.0, requires_grad=True)
    with pytest.raises(PneusaError, match="outside its module"):
        last.backward()


@STEPS
@pytest.mark.parametrize("traceable", [True, False])
def test_any_tensor_that_a_closure_reads_has_its_gradient(traceable, stepping):
    def loss(z):
        class Outside(nn.Module):
            def forward(self, features):
                return Growth(z, traceable)(features)

        return ring("0*u", closure=Outside(), **stepping)({"u": 1.0}, [0, 1])["u"][-1, 0] + z**2

    z = number(1.0, requires_grad=True)
    for gradient in (torch.autograd.grad(loss(z), z)[0], func.grad(loss)(number(1.0))):
        assert gradient.item() == pytest.approx(e + 2, rel=1e-5)


@STEPS
def test_a_closure_keeps_its_own_backward_pass(stepping):
    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda _, z: z * 1)
        backward = staticmethod(lambda _, gradient: 2 * gradient)

    class Surrogate(Growth):
        def forward(self, features):
            return Doubled.apply(self.z) * Doubled.apply(features.state["u"][None]).detach()

    sim = ring("0*u", closure=Surrogate(nn.Parameter(number(1.0))), **stepping)
    sim({"u": 1.0}, [0, 1])["u"][-1, 0].backward()
    assert sim.closure.z.grad.item() == pytest.approx(2 * (e - 1), rel=1e-5)


def test_a_closure_that_works_only_without_gradients():
    class InNumPy(Growth):
        def forward(self, features):
            return float(self.z.numpy()) * features.state["u"][None]

    sim = ring("0*u", closure=InNumPy(nn.Parameter(number(1.0))), step=0.01)
    with torch.no_grad():
        assert sim({"u": 1.0}, [0, 1])["u"][-1, 0].item() == pytest.approx(e)


def test_parameters_have_their_names_and_may_be_replaced():
    def made(*names):
        values = {"a": nn.Parameter(number(0.0)), "b": nn.Parameter(number(3.0))}
        return ring("a*u + 0*b", constants={name: values[name] for name in names})

    class PlusOne(nn.Module):
        def forward(self, value):
            return value + 1

    call, one = ({"u": 1.0}, [0, 1]), {"learned.a": number(1.0), "learned.b": number(3.0)}
    assigned, swapped, positional, parametrized = (made(*n) for n in ("ab", "ba", "ab", "ab"))
    assert list(swapped.state_dict()) == ["learned.b", "learned.a"]
    assigned.load_state_dict(one, assign=True)
    swapped.load_state_dict(assigned.state_dict())
    positional.load_state_dict({"learned.0": number(1.0), "learned.1": number(3.0)})
    parametrize.register_parametrization(parametrized.learned, "a", PlusOne())
    sims = (assigned, swapped, positional, parametrized, copy.deepcopy(assigned))
    for found in (func.functional_call(made("a", "b"), one, call), *(sim(*call) for sim in sims)):
        assert found["u"][-1, 0].item() == pytest.approx(e, rel=1e-6)
    assert assigned.learned["a"].item() == 1


@pytest.mark.parametrize("mode", [1, 6])
def test_the_steps_resolve_the_derivative_of_a_trivial_solution(mode):
    sim, a = ring("0.1*u_xx + 5*u*(1 - u)"), number(0.0, requires_grad=True)
    sim({"u": 1 + a * (mode * sim.coords["x"]).cos()}, [0, 0.4])["u"][-1, 0].backward()
    assert a.grad.item() == pytest.approx(exp(-0.4 * (5 + 0.1 * mode**2)), rel=1e-4)

    sim, q = ring("-u^3 - u + q*cos(20*t)", constants={"q": 0}), number(0.0, requires_grad=True)
    sim({"u": 0.0}, [0, 1], constants={"q": q})["u"][-1, 0].backward()
    assert q.grad.item() == pytest.approx((np.cos(20) + 20 * np.sin(20) - 1 / e) / 401, rel=1e-4)


@STEPS
@pytest.mark.parametrize(
    ("switch", "times", "method"),
    [
        ("heaviside(T - t)", [0, 1], "direct"),
        ("heaviside(T - t)", [0, 0.5, 1], "perturbative"),
        ("(1 - sign(t^2 - T^2))/2", [0, 1], "direct"),
        ("heaviside(T - t)*(1 - heaviside(t - T))*heaviside(t + T)", [0, 1], "direct"),
    ],
)
def test_the_time_of_a_jump_has_a_gradient(switch, times, method, stepping):
    sim = ring(f"0.1*u_xx - {switch}*u", constants={"T": 0.5}, method=method, **stepping)

    def last(when):
        return sim({"u": sim.coords["x"].cos()}, times, constants={"T": when})["u"][:, -1, 0]

    when = number([0.5, 0.303], requires_grad=True)
    exact = -(-0.1 - when.detach()).exp()
    torch.testing.assert_close(
        torch.autograd.grad(last(when).sum(), when)[0], exact, atol=1e-5, rtol=0
    )
    torch.testing.assert_close(func.jacfwd(last)(when.detach()).diag(), exact, atol=1e-5, rtol=0)


@STEPS
@pytest.mark.parametrize("kind", ["periodic", "walls"])
def test_every_transform(kind, stepping):
    """u = a exp(−ν t) sin x, with a cubic term that only the solver sees."""
    sim = Simulator(
        equations={"u": "nu*u_xx + c*u^3"},
        constants={"nu": 1, "c": 0},
        axes={"x": axis(kind, 16)},
        boundaries={"u": {"x": "u = 0"}} if kind == "walls" else None,
        **stepping,
    )
    x = sim.coords["x"]

    def solved(p):
        return sim({"u": p[0] * x.sin()}, [0, 0.5], constants={"nu": p[1], "c": 0.0})["u"][-1, 3:5]

    def exact(p):
        return p[0] * (-p[1] / 2).exp() * x[3:5].sin()

    def twice_backward(f):
        return lambda p: torch.autograd.functional.hessian(lambda q: f(q).sum(), p)

    def dual(f):
        def tangent(p):
            with forward_ad.dual_level():
                return forward_ad.unpack_dual(f(forward_ad.make_dual(p, 1 / p))).tangent

        return tangent

    p = number([0.7, 0.3])
    many = torch.stack([p, 2 * p, 3 * p])
    for transform, at in [
        (lambda f: func.grad(lambda q: f(q).sum()), p),
        (lambda f: lambda q: func.jvp(f, (q,), (1 / q,))[1], p),
        (func.jacrev, p),
        (func.jacfwd, p),
        (func.vmap, many),
        (lambda f: func.vmap(func.jacrev(f)), many),
        (func.hessian, p),
        (lambda f: func.jacfwd(func.jacfwd(f)), p),
        (twice_backward, p),
        (dual, p),
    ]:
        torch.testing.assert_close(transform(solved)(at), transform(exact)(at), atol=1e-5, rtol=0)


@STEPS
def test_vmap_over_an_ensemble_of_closures(stepping):
    sim, z = (
        ring("0*u", closure=Growth(nn.Parameter(number(0.0))), **stepping),
        number([-3, 0, 2.0]),
    )

    def last(weight):
        return func.functional_call(sim, {"closure.z": weight}, ({"u": 1.0}, [0, 1]))["u"][-1, 0]

    torch.testing.assert_close(func.vmap(last)(z), z.exp(), rtol=1e-5, atol=0)


@STEPS
def test_a_compiled_simulator(stepping):
    sim, nu = ring("nu*u_xx", constants={"nu": 1}, **stepping), number(0.3, requires_grad=True)
    compiled = torch.compile(sim, backend="aot_eager")
    compiled({"u": sim.coords["x"].cos()}, [0, 1], constants={"nu": nu})["u"][-1, 0].backward()
    assert nu.grad.item() == pytest.approx(-exp(-0.3), rel=1e-6)


def test_many_samples_with_their_own_constants():
    sim, nu = ring("nu*u_xx", constants={"nu": 1}), torch.linspace(0.1, 1, 17).double()
    u = sim({"u": sim.coords["x"].cos()}, [0, 1], constants={"nu": nu})["u"]
    torch.testing.assert_close(u[:, -1, 0], (-nu).exp())


def test_a_call_reads_labelled_arrays_by_their_dimensions():
    axes = {"x": axis(points=8), "y": axis(points=8)}
    sim = Simulator(equations={"u": "k*u"}, coefficients={"k": 0}, axes=axes)
    x, y = (xr.DataArray(v.numpy(), coords={n: v.numpy()}) for n, v in sim.coords.items())
    k, u = (np.sin(y) + 2 * np.cos(x)), (2 + np.sin(y) * np.cos(2 * x))
    assert k.dims == u.dims == ("y", "x")
    found = sim({"u": u}, [0, 1], coefficients={"k": k})["u"][-1]
    np.testing.assert_allclose(found, (u * np.exp(k)).transpose("x", "y"), rtol=1e-5)
    with pytest.raises(InputError, match=r"coefficients\['k'\]"):
        sim({"u": u}, [0, 1], coefficients={"k": k.rename(y="t")})


class Spectral(nn.Module):
    """Shifts the first mode: the term −u_x, by a complex weight."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([0, -1j] + [0] * 15, dtype=torch.complex64))

    def forward(self, features):
        u = features.state["u"][None]
        return torch.fft.irfft(torch.einsum("k,fbk->fbk", self.weight, torch.fft.rfft(u)))


def test_complex_weights_stay_complex():
    sim = ring("0*u", closure=Spectral())
    x = sim.coords["x"]
    u = sim({"u": x.sin()}, [0, 1])["u"][-1]
    torch.testing.assert_close(u, (x - 1).sin(), atol=1e-5, rtol=0)
    u[0].backward()
    assert sim.closure.weight.grad[1].imag.item() == pytest.approx(np.cos(1), rel=1e-4)

    model = pneusa.models.Direct(closure=Spectral())
    data = pneusa.data.Custom(
        equations={"u": "0*u"},
        axes={"x": axis()},
        initial={"u": "sin(x)"},
        t_end=1,
        observations={"u": xr.DataArray(u.detach()[None].numpy(), {"t": [1.0], "x": x.numpy()})}[
            "u"
        ],
    )
    pneusa.solve(data, model, max_steps=1, precision="64-true")
    assert model.closure.weight.dtype == torch.complex128
    assert model.closure.weight[1].item() == pytest.approx(-1j, abs=0.05)


@pytest.mark.parametrize("method", ["direct", "perturbative"])
def test_the_right_hand_side(method):
    sim = Simulator(
        equations={"u": "nu*u_xx + t*u"},
        constants={"nu": 1},
        axes={"x": axis("walls", 20, [0, 1])},
        boundaries={
            "u": {"x": {"low": "u = exp(t^2/2 - nu*t)", "high": "u_x = -sin(1)*exp(t^2/2 - nu*t)"}}
        },
        method=method,
    )
    u = sim.coords["x"].cos() * exp(2 - 0.6)
    torch.testing.assert_close(sim.rhs({"u": u}, 2.0, constants={"nu": 0.3})["u"], 1.7 * u)


@STEPS
@pytest.mark.parametrize("source", [0, 1])
def test_a_stepper_follows_the_solution(source, stepping):
    sim = ring(f"nu*u_xx - u_x + {source}*cos(t)", constants={"nu": 0.1}, **stepping)
    x = sim.coords["x"]
    step = sim.stepper(0.1, {"u": x.sin()})
    for nu in (0.1, 0.4, number(0.2, requires_grad=True)):
        state = {"u": torch.stack([x.sin(), 2 * x.sin()])}
        for n in range(10):
            state = step(state, n / 10, constants={"nu": nu})
        wave = number([[1], [2]]) * e**-nu * (x - 1).sin()
        torch.testing.assert_close(state["u"], wave + source * np.sin(1), atol=1e-5, rtol=0)
    [gradient] = torch.autograd.grad(state["u"][0, 0], nu)
    assert gradient.item() == pytest.approx(-wave[0, 0].item(), rel=1e-5)


def test_chained_calls_keep_what_is_in_an_open_edge():
    sim = Simulator(equations={"u_tt": "u_xx"}, axes={"x": axis("open", 101, [-5, 5])})
    chained = stepped = {"u": (-2 * sim.coords["x"] ** 2).exp(), "u_t": 0}
    step = sim.stepper(1, stepped)
    for t in range(10):
        chained, stepped = sim(chained, [t, t + 1], return_state=True)[1], step(stepped)
    assert chained["u"].shape == (101,)
    assert max(chained["u"].abs().max(), stepped["u"].abs().max()) < 1e-6
