"""The local closure, its training and its guard."""

import numpy as np
import pytest
import torch
from lightning import Trainer
from torch import nn

import pneusa
from pneusa.data import Custom, KleinGordon
from pneusa.models import Direct, NeuSA, PNeuSA
from pneusa.networks import Features, Layout, LocalClosure, SpectralMLP
from pneusa.networks.deferred import DeferredLinear, deferred_weight_gradients
from pneusa.perturbative.closure_training import exact_support
from tests.runs import SMALL, launch, write_config

FAST = {"max_steps": 5, "enable_progress_bar": False, "precision": "64-true"}


def features(inputs, background):
    return Features({"u": inputs}, {"u": inputs}, {"background u": background}, torch.zeros(()))


def built(width=8):
    closure = LocalClosure(width=width)
    closure.build(Layout((), ("u",), ("u",), ("background u",), ("u",)))
    return closure


def test_local_closure_starts_at_zero_and_vanishes_with_the_perturbation():
    closure, values = built(), torch.randn(3, 10)
    assert not closure(features(values, values)).any()
    nn.init.normal_(closure.readout)
    assert closure(features(values, values)).all()
    assert not closure(features(0 * values, values)).any()


def test_least_squares_recovers_a_term_beyond_the_sampled_range():
    torch.manual_seed(0)
    closure, (w, b) = built(), torch.randn(2, 2000)
    points, wanted = torch.stack([w, b]), (-3 * b * w**2 - w**3)[None]
    closure.calibrate(points, wanted)
    closure.solve_readout(points, wanted, torch.ones(2000))
    far = torch.tensor([[6.0]])
    assert closure(features(far, far)).item() == pytest.approx(-4 * 6**3, rel=1e-2)


@pytest.mark.parametrize("calls", [3, 300])
def test_deferred_weight_gradients_equal_autograd(calls):
    torch.manual_seed(0)
    layer, start = DeferredLinear(4, 4).double(), torch.randn(2, 4).double()

    def loss():
        states = [start]
        for _ in range(calls):
            states.append(states[-1] + 0.01 * layer(states[-1]).tanh())
        return torch.stack(states).square().sum()

    plain = torch.autograd.grad(loss(), layer.parameters())
    with deferred_weight_gradients(layer):
        deferred = loss()
    torch.testing.assert_close(torch.autograd.grad(deferred, layer.parameters()), plain)


@pytest.mark.parametrize("time", [True, False])
def test_folding_the_transforms_into_the_weights_changes_no_output_or_gradient(time):
    torch.manual_seed(0)
    network, names = SpectralMLP(time=time), ("u", "v")
    network.build(
        Layout(KleinGordon(points=9, background_modes=5).problem.axes, names, (), (), names)
    )
    for parameter in network.double().parameters():
        nn.init.normal_(parameter, std=0.2)
    start = torch.randn(2, 3, 9).double().requires_grad_()

    def output_and_gradients():
        state = start
        for t in torch.rand(4, 1, 1, generator=torch.Generator().manual_seed(0)).double():
            state = state + network(Features(dict(zip(names, state, strict=True)), {}, {}, t))
        return state, *torch.autograd.grad(state.square().sum(), [start, *network.parameters()])

    plain = output_and_gradients()
    for _ in range(2):
        with deferred_weight_gradients(network):
            torch.testing.assert_close(output_and_gradients(), plain)


@pytest.fixture(scope="module")
def trained():
    return pneusa.solve(Custom(**SMALL), PNeuSA(substeps=4), **FAST)


def test_closure_gains_in_every_window_and_the_advice_foretold_it(trained):
    metrics = trained.metrics
    assert metrics["guard"]["kept"]
    assert min(metrics["gain"].values()) > 30
    assert metrics["advice"]["limited_by"] == "background"
    assert metrics["advice"]["max_gain"] == pytest.approx(metrics["gain"]["all"], rel=0.2)


def test_closure_transfers_to_another_state_grid_and_horizon(trained):
    axes = {"x": SMALL["axes"]["x"] | {"points": 75}}
    other = Custom(**SMALL | {"axes": axes, "initial": {"u": "cos(x) - 0.4*sin(3*x)"}, "t_end": 2})
    result = pneusa.solve(other, trained.model, **FAST)
    assert result.metrics["steps"] == 5
    assert min(result.metrics["gain"].values()) > 30


def test_held_out_states_of_a_family_gain():
    data = KleinGordon(
        family="gaussian", train_states=4, test_states=3, t_end=1.5, estimate_error=False
    )
    result = pneusa.solve(data, PNeuSA(integrator="rk4", substeps=2), **FAST)
    assert result.solution.sample.values.tolist() == [4, 5, 6]
    assert min(result.metrics["samples"]["gain"]["all"]) > 1
    assert result.metrics["median_gain"]["all"] > 10


def test_neither_reference_nor_extrapolation_window_reaches_the_weights_or_the_guard(tmp_path):
    path = tmp_path / "noise.npz"
    times, x = np.array([0, 0.123, 0.77, 1.4]), np.arange(20) * np.pi / 10
    np.savez(path, u=np.random.default_rng(0).normal(size=(4, 20)), t=times, x=x)
    variants = [{}, {"reference": {"path": path}}, {"t_end": 3, "outputs": 31}]
    first, *others = (pneusa.solve(Custom(**SMALL | v), PNeuSA(), **FAST) for v in variants)
    torch.testing.assert_close(
        others[0].model.state_dict(), first.model.state_dict(), rtol=0, atol=0
    )
    assert others[0].metrics["guard"] == first.metrics["guard"]
    assert others[0].metrics["error"]["closure"]["all"] > 0.5
    torch.testing.assert_close(others[1].model.closure.readout, first.model.closure.readout)


class Product(nn.Module):
    """The exact remainder of Burgers, times a weight that doesn't learn much in five steps."""

    def __init__(self, weight):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(weight))

    def forward(self, features):
        return (-self.weight * features.inputs["u"] * features.inputs["u_x"])[None]


def test_guard_drops_a_harmful_closure_and_reports_it_unguarded():
    metrics = pneusa.solve(
        Custom(**SMALL), PNeuSA(closure=Product(-1.0), substeps=2), **FAST
    ).metrics
    assert not metrics["guard"]["kept"]
    assert metrics["gain"]["all"] == 1
    assert metrics["gain_unguarded"]["all"] < 0.7


class UnstableLater(Product):
    def forward(self, features):
        return super().forward(features) * (1 + 1e6 * (features.time > 1.1))


def test_a_kept_closure_that_blows_up_is_named_as_the_cause():
    model = PNeuSA(closure=UnstableLater(1.0), substeps=2)
    with pytest.warns(pneusa.PneusaWarning, match=r"closure blew up by t = .*ε=0 is stable"):
        metrics = pneusa.solve(Custom(**SMALL), model, **FAST).metrics
    assert metrics["method"] == "direct"
    assert set(metrics["error"]) == {"background", "structured", "direct"}


def test_auto_epsilon_finds_the_weight_that_makes_the_closure_exact():
    model = PNeuSA("auto", closure=Product(2.0), substeps=2, learning_rate=1e-6)
    metrics = pneusa.solve(Custom(**SMALL), model, **FAST).metrics
    assert metrics["guard"]["epsilon"] == 0.5
    assert metrics["gain"]["all"] > 30


@pytest.mark.parametrize(
    "options", [{"window": 2}, {"window": 3, "rollout_gradients": True}, {"window": None}]
)
def test_training_finds_the_weight_of_the_remainder(options):
    model = PNeuSA(closure=Product(0.0), substeps=1, learning_rate=0.15, lr_decay=0.96, **options)
    trainer = Trainer(
        max_steps=60, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(model, datamodule=Custom(**SMALL))
    assert model.closure.weight.item() == pytest.approx(1, abs=0.05)


def test_neusa_with_the_missing_term_is_the_direct_solve():
    model = NeuSA(1.0, closure=Product(1.0), substeps=2, learning_rate=1e-12)
    error = pneusa.solve(Custom(**SMALL), model, **FAST | {"max_steps": 1}).metrics["error"]
    assert error["neusa"]["all"] == pytest.approx(error["direct"]["all"], rel=1e-4)


def test_a_linear_equation_has_nothing_to_learn():
    data = Custom(**SMALL | {"equations": {"u": "nu*u_xx - u_x"}})
    result = pneusa.solve(data, **FAST)
    x, t = result.solution.x, result.solution.t
    exact = np.exp(-0.1 * t) * np.sin(x - t) + 0.3 * np.exp(-0.4 * t) * np.cos(2 * (x - t))
    assert abs(result.solution.u - exact).max() < 1e-10
    assert "training" not in result.metrics["seconds"]


def test_spread_units_follow_a_gate_of_several_periods():
    torch.manual_seed(0)
    closure, (w, b) = built(width=32).double(), 2 * torch.rand(2, 3000).double() - 1
    points, wanted, weights = torch.stack([w, b]), (w**2 * (10 * b).sin())[None], torch.ones(3000)
    closure.calibrate(points, wanted)

    def miss():
        closure.solve_readout(points, wanted, weights)
        w, b = 2 * torch.rand(2, 500).double() - 1
        return (closure(features(w, b)) - w**2 * (10 * b).sin()).abs().max()

    as_drawn = miss()
    closure.spread_units(points, wanted, weights)
    assert miss() < 0.03 < as_drawn / 5


def test_closure_holds_where_the_background_leaves_its_training_range():
    data = KleinGordon(
        family="sine_mixture",
        family_seed=1,
        points=101,
        background_modes=21,
        t_train=3,
        t_end=5,
        estimate_error=False,
    )
    result = pneusa.solve(data, PNeuSA(), **FAST)
    u = result.solution.u
    assert u.max() > u.sel(t=slice(0, 3)).max() + 0.5
    assert min(result.metrics["gain"].values()) > 10


def test_stretched_states_outside_a_logarithms_domain_are_left_out():
    settings = {
        "equations": {"u": "nu*u_xx + log(2.3 - u)"},
        "initial": {"u": "1 + 0.9*exp(4*(cos(x) - 1))"},
        "t_end": 1,
    }
    metrics = pneusa.solve(Custom(**SMALL | settings), PNeuSA(substeps=4), **FAST).metrics
    assert metrics["gain"]["all"] > 3


QUIET = {"enable_progress_bar": False, "precision": "64-true"}
UNSCORED = SMALL | {"estimate_error": False, "reference": "none"}
PLANE = {name: SMALL["axes"]["x"] | {"points": 12} for name in "xy"}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"equations": {"u": "nu*u_xx + u - u^3"}},
        {"equations": {"u": "0.3j*u_xx + 1j*abs(u)^2*u"}},
        {"constants": {"nu": 0.1, "a": [1, 0.5]}, "equations": {"u": "nu*u_xx - a*u*u_x"}},
        {
            "equations": {"u": "diff(k*u_x, x)"},
            "coefficients": {"k": "0.1 + 0.03*sin(x)"},
            "background_coefficients": {"k": "0.1 + 0.01*cos(x)"},
            "background_modes": None,
        },
    ],
)
def test_a_polynomial_remainder_needs_neither_optimiser_nor_mlp(changes):
    data = Custom(**UNSCORED | changes)
    result = pneusa.solve(data, PNeuSA(substeps=4), **QUIET)
    direct = pneusa.solve(data, Direct(substeps=4), **QUIET)
    assert result.metrics["guard"]["residual_ratio"] < 1e-6
    assert abs(result.solution.u - direct.solution.u).max() < 1e-5
    closure = result.model.closure
    assert result.metrics["steps"] == 1 and not closure.readout.any()
    nn.init.constant_(closure.second.weight, torch.nan)
    assert pneusa.solve(data, result.model, **QUIET).solution.equals(result.solution)


@pytest.mark.parametrize(
    ("term", "width"), [("u^4/9", None), ("sin(x)*u^3", None), ("u*mean(u)", None), ("u*u_x", 4)]
)
def test_any_other_remainder_or_a_given_width_keeps_the_mlp(term, width):
    equations = {"u": f"nu*u_xx - {term}"}
    simulator = pneusa.Simulator(
        equations=equations,
        constants={"nu": 0.1},
        axes=SMALL["axes"],
        method="perturbative",
        closure=LocalClosure(width),
    )
    assert exact_support(simulator) is None


def test_steps_that_are_asked_for_are_taken_also_after_a_fit_without_any(tmp_path, capsys):
    first = tmp_path / "first"
    config = write_config(tmp_path / "small.yaml", trainer={"max_steps": -1})
    errors = launch("fit", config, first)["error"]
    again = launch("fit", first, tmp_path / "again", f"--ckpt_path={first}")
    flags = (f"--ckpt_path={first}", "--trainer.max_steps=3", "--trainer.enable_progress_bar=true")
    more = launch("fit", first, tmp_path / "more", *flags)
    assert more["steps"] == 3
    assert more["error"] == errors == again["error"]
    assert "steps add nothing" in capsys.readouterr().out
    last = launch("fit", first, tmp_path / "last", f"--ckpt_path={tmp_path}/more")
    assert last["error"] == errors and last["guard"]["kept"]


class Convolution(nn.Module):
    def build(self, layout):
        self.layer = nn.Conv2d(len(layout.inputs + layout.context), 1, 3, padding=1)

    def forward(self, features):
        return 1e-3 * self.layer(features.stacked().transpose(0, 1)).transpose(0, 1)


@pytest.mark.parametrize("window", [2, None])
def test_a_convolution_gets_one_batch_dimension(window):
    plane = {"axes": PLANE, "initial": {"u": "sin(x)*cos(y)"}, "background_modes": 3, "outputs": 4}
    model = PNeuSA(closure=Convolution(), window=window, substeps=1, guard=False)
    result = pneusa.solve(Custom(**UNSCORED | plane), model, max_steps=2, **QUIET)
    plain = pneusa.solve(Custom(**UNSCORED | plane), PNeuSA(0, substeps=1), **QUIET)
    assert 0 < abs(result.solution.u - plain.solution.u).max() < 0.01
