"""`pneusa.Simulator`: exact solutions, gradients, closures, stored runs and bad calls."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from torch import nn

import pneusa
from pneusa import InputError, PneusaWarning, Simulator
from pneusa.networks import LocalClosure
from tests.solving import axis

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")

ROOT = Path(__file__).parents[1]
INTEGRATORS = ["rk4", "etdrk4"]


def burgers(points=16, **options):
    return Simulator(
        equations={"u": "diff(k*u_x, x) + nu*u_xx - a*u*u_x"},
        constants={"a": 1, "nu": 0.1},
        coefficients={"k": 0.1},
        axes={"x": axis(points=points)},
        **options,
    )


def drift(**options):
    constants = {"c": 1, "d": 0.1, "twice": "2*d"} | options.pop("constants", {})
    equations = {"u_t": "twice/2*u_xx - c*u_x"}
    return Simulator(equations=equations, constants=constants, axes={"x": axis()}, **options)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze()


class Convolution(nn.Module):
    def __init__(self, kind=nn.Conv1d):
        super().__init__()
        self.kind = kind

    def build(self, layout):
        count = len(layout.inputs) + len(layout.context)
        self.layer = self.kind(count, len(layout.targets), 3, padding=1, padding_mode="circular")

    def forward(self, features):
        return 0.01 * self.layer(features.stacked().transpose(0, 1)).tanh().transpose(0, 1)


@pytest.mark.parametrize("method", ["direct", "perturbative"])
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_each_sample_has_its_own_constants_from_a_late_start(integrator, method):
    sim, c, d = drift(integrator=integrator, method=method), tensor(1, -2, 0), tensor(0.1, 0, 0.3)
    x, t = sim.coords["x"], tensor(5, 5.3, 6)
    u = sim({"u": x.sin() + (9 * x).cos() / 9}, t, constants={"c": c, "d": d})["u"]
    c, d, t = c[:, None, None], d[:, None, None], t[:, None] - 5
    exact = (-d * t).exp() * (x - c * t).sin() + (-81 * d * t).exp() * (9 * (x - c * t)).cos() / 9
    torch.testing.assert_close(u, exact, rtol=0, atol=3e-6)


def test_a_changed_constant_is_used_and_then_forgotten():
    sim = drift()
    x = sim.coords["x"]
    for given, c in (({}, 1), ({"c": 3.0}, 3), ({"c": tensor(-1)}, -1), ({}, 1)):
        u = sim({"u": x.sin()}, [0, 1], constants=given)["u"][-1]
        torch.testing.assert_close(u, np.exp(-0.1) * (x - c).sin())


def test_constants_reach_coefficients_walls_and_sources():
    sim = Simulator(
        equations={"u": "k*u_xx + q*sin(x)"},
        constants={"top": 0, "q": 1, "d": 1},
        coefficients={"k": "2*d"},
        axes={"x": axis("dirichlet", 8, values=[0, "top"])},
    )
    x, top, d = sim.coords["x"], tensor(1, 2)[:, None], tensor(0.5, 1)[:, None]
    u = sim({"u": top * x / np.pi}, [0, 1], constants={"top": top, "d": d, "q": 3})["u"][:, -1]
    exact = top * x / np.pi + 3 * (1 - (-2 * d).exp()) / (2 * d) * x.sin()
    torch.testing.assert_close(u, exact, rtol=0, atol=2e-6)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
def test_a_coefficient_as_a_tensor_equals_its_expression(boundary):
    settings = {"equations": {"u": "u_xx + k_x*u_x + k*u"}, "axes": {"x": axis(boundary, 33)}}
    typed = Simulator(**settings, coefficients={"k": "cos(x)"}, step=0.002)
    x = typed.coords["x"]
    state = {"u": x.cos() if boundary == "neumann" else x.sin()}
    given = Simulator(**settings, coefficients={"k": 0}, step=0.002)
    both = given(state, [0, 0.1], coefficients={"k": torch.stack([x.cos(), 0 * x])})["u"]
    torch.testing.assert_close(both[0], typed(state, [0, 0.1])["u"], rtol=0, atol=1e-8)
    torch.testing.assert_close(both[1, -1], np.exp(-0.1) * state["u"])


@pytest.mark.parametrize("stepping", [{"step": 0.05}, {}], ids=["given step", "automatic"])
@pytest.mark.parametrize("method", ["direct", "perturbative"])
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_gradients(integrator, method, stepping):
    warnings.filterwarnings("ignore", ".*under-resolved")
    torch.manual_seed(0)
    sim = burgers(8, integrator=integrator, method=method, closure=Convolution(), **stepping)
    x, weight = sim.coords["x"], sim.double().closure.layer.weight

    def final(u, a, nu, k, w):
        arguments = {"constants": {"a": a, "nu": nu}, "coefficients": {"k": k}}
        called = torch.func.functional_call(
            sim, {"closure.layer.weight": w}, ({"u": u}, [0, 0.1]), arguments
        )
        return called["u"]

    inputs = (
        torch.stack([x.sin(), x.cos()]),
        tensor(1, 0.5),
        tensor(0.1),
        0.1 + x.cos() / 50,
        weight,
    )
    inputs = [part.detach().clone().requires_grad_() for part in inputs]
    assert torch.autograd.gradcheck(final, inputs, fast_mode=True)
    assert all(
        g.abs().max() > 1e-5 for g in torch.autograd.grad(final(*inputs).square().sum(), inputs)
    )


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_small_budget_recomputes_and_keeps_the_gradient(integrator):
    gradients, calls = [], []
    for budget in (None, 2e5):
        torch.manual_seed(0)
        sim = burgers(
            32, integrator=integrator, step=0.01, closure=Convolution(), memory_budget=budget
        )
        calls.append([])
        # A hook that reads a value keeps the steps out of the compiled loop.
        sim.closure.register_forward_hook(lambda *hook: calls[-1].append(hook[-1].sum().item()))
        u = (sim.coords["x"].sin() / 9).requires_grad_()
        loss = sim({"u": u}, [0, 0.5])["u"].square().sum()
        gradients.append(torch.autograd.grad(loss, [u, *sim.parameters()]))
    torch.testing.assert_close(*gradients)
    assert len(calls[0]) < 210 < 300 < len(calls[1])


def test_the_manuals_examples_run_without_lightning():
    page = (ROOT / "docs/pytorch.md").read_text(encoding="utf-8")
    blocks = [part.split("```")[0] for part in page.split("```python\n")[1:]]
    assert len(blocks[0].strip().splitlines()) <= 15
    check = "assert abs(nu.item() - 0.1) < 1e-3"
    code = "\n".join(
        [blocks[0], check, *blocks[1:], "import sys; assert 'lightning' not in sys.modules"]
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr


def test_parameters_given_at_the_start_train_with_the_simulator():
    c = nn.Parameter(tensor(0.5))
    sim = drift(constants={"c": c})
    x, optimizer = (
        sim.coords["x"],
        torch.optim.LBFGS(sim.parameters(), line_search_fn="strong_wolfe"),
    )

    def loss():
        optimizer.zero_grad()
        miss = (sim({"u": x.sin()}, [0, 1])["u"][-1] - np.exp(-0.1) * (x - 1).sin()).square().sum()
        miss.backward()
        return miss

    optimizer.step(loss)
    assert c.item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (lambda x: x.float(), torch.float32),
        (lambda x: x.numpy(), torch.float64),
        (lambda x: xr.DataArray(x.numpy().astype("f4")).values, torch.float32),
        (lambda x: x * (1 + 0j), torch.complex128),
    ],
)
def test_precision_follows_the_state(make, dtype):
    sim = drift(step=0.01)
    x, times = sim.coords["x"], torch.linspace(0, 1, 101)
    u = sim({"u": make(x.sin())}, times)["u"]
    assert (u.dtype, u.shape) == (dtype, (101, 32))
    assert (u[-1] - np.exp(-0.1) * (x - 1).sin()).abs().max() < 1e-5


def test_a_single_precision_closure_serves_a_double_precision_state():
    sim = burgers(32, closure=Convolution(), step=0.05)
    sim({"u": sim.coords["x"].sin() / 9}, [0, 0.1])["u"].sum().backward()
    assert sim.closure.layer.weight.grad.dtype == torch.float32
    assert sim.closure.layer.weight.grad.any()


def test_a_second_order_equation_takes_and_gives_its_velocity():
    sim = Simulator(equations={"u_tt": "laplace(u)"}, axes={"x": axis(), "y": axis("neumann", 9)})
    x, y = torch.meshgrid(sim.coords["x"], sim.coords["y"], indexing="ij")
    with torch.inference_mode():
        out = sim({"u": (x.sin() * y.cos())[None], "u_t": 0}, [0, 1])
    torch.testing.assert_close(out["u_t"][0, 1], -(2**0.5) * np.sin(2**0.5) * x.sin() * y.cos())


def test_the_exact_remainder_as_a_closure_gives_the_direct_solve():
    class Remainder(nn.Module):
        def forward(self, features):
            return -(features.inputs["u"] * features.inputs["u_x"])[None]

    state, options = {"u": burgers(32).coords["x"].sin()}, {"step": 0.01}
    direct = burgers(32, **options)(state, [0, 0.5])["u"]
    options |= {"method": "perturbative", "background_modes": 3, "closure": Remainder()}
    closed, structured = (burgers(32, **options, epsilon=e)(state, [0, 0.5])["u"] for e in (1, 0))
    assert (closed - direct).abs().max() < 1e-8 < 1e-4 < (structured - direct).abs().max()


@pytest.mark.parametrize("model", ["pneusa", "neusa", "constants", "closure"])
def test_a_run_folder_gives_what_it_learned(model):
    warnings.filterwarnings("ignore", ".*under-resolved")
    run = ROOT / f"tests/stored/format_1_{model}"
    sim = Simulator.from_config(run)
    u = sim(sim.initial_state(), sim.times)["u"][0].detach()
    np.testing.assert_allclose(u, pneusa.load(run).solution.u, atol=2e-6)
    again = Simulator.of(sim.problem, sim.method, sim.stepping, sim.closure, sim.epsilon)
    torch.testing.assert_close(again(sim.initial_state(), sim.times)["u"][0], u)


def test_a_packaged_config_with_changes():
    sim = Simulator.from_config("klein_gordon", t_end=0.3, points=151)
    assert isinstance(sim.closure, LocalClosure)
    plain = Simulator.from_config("klein_gordon", t_end=0.3, points=151, method="direct")
    with torch.no_grad():
        found, wanted = (s(s.initial_state(), s.times)["u"] for s in (sim, plain))
    assert found.shape == (1, 21, 151)
    assert 1e-4 < (found - wanted).norm() / wanted.norm() < 0.05


def test_an_unresolved_solution_and_a_hidden_signal_are_warned_of():
    sim = burgers()
    with pytest.warns(PneusaWarning, match="under-resolved"):
        sim({"u": sim.coords["x"].sin()}, [0, 2], constants={"nu": 0.0})
    sim = drift()
    with pytest.warns(PneusaWarning, match="Rounding.*float64"):
        sim({"u": (300 + sim.coords["x"].sin() / 100).float()}, [0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: drift()({"v": u}, [0, 1]), "unknown key 'v'"),
        (lambda u: drift()({"u": u[:5]}, [0, 1]), r"shape \(5,\).*x: 32"),
        (lambda u: drift()({"u": u / 0}, [0, 1]), "NaN"),
        (lambda u: drift()({"u": u.half()}, [0, 1]), "float32"),
        (lambda u: drift()({"u": u}, [1, 0]), "rises"),
        (lambda u: drift()({"u": u}, [0, 1], constants={"cc": 1}), "Did you mean 'c'"),
        (lambda u: drift()({"u": u.expand(3, -1)}, [0, 1], constants={"c": [1, 2]}), "numbers of"),
        (lambda u: drift()({"u": u}, [0, 1], constants={"c": u.expand(3, -1)}), "coefficients"),
        (lambda u: drift(method="perturbative", epsilon=1), "no closure"),
        (lambda u: drift(method="perturbed"), "Did you mean 'perturbative'"),
        (lambda u: drift(background_modes=5), "has a background"),
        (lambda u: drift(inputs=["u"]), "with a closure"),
        (lambda u: drift(memory_budget=2), "bytes"),
        (lambda u: drift(closure=nn.Identity())({"u": u}, [0, 1]), r"\(target, batch"),
        (lambda u: Simulator.from_config("wave", pionts=3), "Did you mean 'points'"),
        (lambda u: Simulator.from_config("paper/wave_pinn"), "no simulator"),
    ],
)
def test_a_bad_call_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(drift().coords["x"].sin())
