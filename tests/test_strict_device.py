"""Every model on a device that is as strict as CUDA, and computes on the CPU.

The device changes the process that loads it, so two ranks do all the work, once.
"""

import json
import os
import shutil
import warnings
from functools import partial
from itertools import product
from math import exp
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from lightning import Callback

import pneusa
from pneusa.app import launcher, runs
from pneusa.app.trainers import Options
from pneusa.data import Custom, Wave
from pneusa.inverse import dense, matrix_free
from pneusa.models import PINN, Direct, NeuSA, PNeuSA
from pneusa.networks import LocalClosure, SpectralMLP
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.rollout import Rollout
from pneusa.solvers.system import direct_system
from pneusa.solvers.time_grid import Stepping, TimeGrid
from tests.runs import SMALL
from tests.solving import pose
from tests.test_learning_fields import axis, conductivity, distance, rod

STRICT = Path(__file__).resolve().parents[2] / "shared" / "strict_device"
pytestmark = [
    pytest.mark.skipif(not STRICT.is_dir(), reason=f"The strict device is not in {STRICT}."),
    pytest.mark.skipif(not shutil.which("g++"), reason="The strict device is built with g++."),
    pytest.mark.skipif(
        not torch.__version__.startswith("2.13."), reason="The strict device needs torch 2.13."
    ),
]

FAMILY = SMALL | {
    "initial": {"u": "a*sin(x)"},
    "initial_parameters": {"a": [0.7, 1.2]},
    "train_states": 2,
    "t_train": 0.3,
    "t_end": 0.4,
    "outputs": 5,
    "estimate_error": False,
}
COARSE = FAMILY | {"axes": {"x": SMALL["axes"]["x"] | {"points": 12}}, "fine_points": 24}
CASES = {
    "PNeuSA": lambda: (Custom(**FAMILY), PNeuSA(substeps=1)),
    "NeuSA": lambda: (Custom(**FAMILY), NeuSA(closure=SpectralMLP(), substeps=1)),
    "PINN": lambda: (
        Custom(**FAMILY | {"train_states": 1}),
        PINN(residual_points=16, initial_points=8, boundary_points=4),
    ),
    "Direct": lambda: (Custom(**COARSE), Direct(closure=LocalClosure(2), inputs=["u"], substeps=1)),
}
OPTIONS = {"max_steps": 3, "precision": "64-true", "enable_progress_bar": False}


class Failure(Callback):
    """If armed, it ends the run at its last training step."""

    def __init__(self, armed):
        self.armed = armed

    def on_before_backward(self, trainer, *_):
        if self.armed and trainer.global_step == trainer.max_steps - 1:
            raise TimeoutError


def stop_and_resume(folder, devices):
    """Each model's metrics, from a run that was cut short and resumed."""
    import strict_device

    def run(name, *, fails):
        data, model = CASES[name]()
        trainer = OPTIONS | strict_device.trainer_options(devices) | {"callbacks": [Failure(fails)]}
        out, figures = folder / f"{name}-{devices}", (name, devices) == ("Direct", 1)
        runs.run(model, data, Options(train=True, out=out, trainer=trainer, save_figures=figures))
        return model.evaluation.metrics

    found = {}
    for name in CASES:
        with pytest.raises(TimeoutError):
            run(name, fails=True)
        if devices > 1:
            torch.distributed.all_reduce(torch.zeros(1))
        assert (folder / f"{name}-{devices}" / "checkpoints" / "last.ckpt").is_file()
        found[name] = run(name, fails=False)
    return found


def with_tf32():
    """A plain product and each method's error, with TF32 and without."""
    import strict_device

    found = {}
    for precision in ("high", "highest"):
        os.environ["PNEUSA_CACHE"] += f"/{precision}"
        torch.set_float32_matmul_precision(precision)
        strict_device.lib.fake_tf32(precision == "high")
        options = OPTIONS | {"precision": "32-true"} | strict_device.trainer_options()
        error = pneusa.solve(Custom(**FAMILY), PNeuSA(substeps=1), **options).metrics["error"]
        third = torch.full((1, 1), 1 / 3, device="fake")
        found[precision] = {"product": (third @ third).item(), "error": error}
    return found


def stalls_a_step():
    """The copies and waits in each of the wave's time loops, over its steps."""
    import strict_device

    found, usual = {}, Rollout.__call__

    def counted(rollout, initial, time_grid, **keywords):
        if not keywords.get("label") or initial.device.type != "fake":
            return usual(rollout, initial, time_grid, **keywords)
        with strict_device.stalls() as stalls:
            states = usual(rollout, initial, time_grid, **keywords)
        found[keywords["label"]] = sum(stalls.values()) / len(time_grid.strides)
        return states

    data = Wave(points=17, reference="none", estimate_error=False)
    model = PNeuSA(integrator="rk4", tolerance=None, guard=False)
    with mock.patch.object(Rollout, "__call__", counted):
        pneusa.solve(data, model, **OPTIONS | strict_device.trainer_options() | {"max_steps": 1})
    return found


def transfers_by_steps():
    """For each integrator, the copies and waits in 8 steps and in 24 of a flow, and a value."""
    import strict_device

    rates = {a: f"0.1*laplace({a}) - u*{a}_x - v*{a}_y - p_{x}" for a, x in ("ux", "vy")}
    rates["u"] += " + sin(t)*cos(y)"
    box = {x: {"range": [0, "2*pi"], "points": 12, "boundary": "periodic"} for x in "xy"}
    how = {"axes": box, "constraints": {"p": "u_x + v_y = 0"}, "dealias": True}
    problem, found = pose(rates, {"u": "sin(y)", "v": "sin(2*x)"}, **how).problem, {}
    for name, device in product(("rk4", "etdrk4", "adams"), ("fake", "cpu")):
        discrete = Discretisation(problem, device=torch.device(device))
        start, counts = discrete.initial_state(), []
        for steps in (8, 24):
            time_grid = TimeGrid.dividing(Stepping(name), np.array([0, 0.02 * steps]), steps)
            rollout = Rollout(direct_system(discrete), time_grid.stepping)
            with strict_device.stalls() as stalls:
                states = rollout(start, time_grid, checked=False)
            counts.append(sum(stalls.values()))
        found[f"{name} on {device}"] = [*counts, states[0, -1, 0, 1, 2].item()]
    return found


def field_by_gradients():
    """Where the gradients were taken, and how far the conductivity is off."""
    import strict_device

    with (
        mock.patch.object(dense, "MOST_WORK", 0),
        mock.patch.object(matrix_free, "_ITERATIONS", (6, 6)),
        mock.patch.object(matrix_free, "_ROUNDS", 1),
        mock.patch.object(matrix_free, "adjoints", wraps=matrix_free.adjoints) as made,
    ):
        data = rod(60, t_end=1, axes={"x": axis(0, "2*pi", 8)})
        model = pneusa.solve(data, **OPTIONS | strict_device.trainer_options()).model
    found = model.fit_report.fields["k"]
    truth = conductivity(found["coordinates"][0].numpy())
    return made.call_args.args[0].fit.device.type, distance(found["values"][0], truth)


def with_zero_tangents():
    """CUDA has this kernel. The stand-in hasn't, so forward mode crashes it even on x*y."""
    import strict_device  # noqa: F401

    def zeros(size, *, dtype=None, device=None, **_):
        return torch.zeros(size, dtype=dtype, device=device)

    torch.library.impl("aten::_efficientzerotensor", "PrivateUse1", zeros)


def gradient(device):
    """With automatic steps, which a tangent helps to choose."""
    sim = pneusa.Simulator(equations={"u": "a*u_xx"}, constants={"a": 0}, axes=SMALL["axes"])
    a = torch.tensor(0.5, dtype=torch.float64, device=device, requires_grad=True)
    u = sim({"u": sim.coords["x"].cos().to(device)}, [0, 1], constants={"a": a})["u"]
    return torch.autograd.grad(u[-1, 0], a)[0].item()


def general_equations(device):
    """A flow between walls, noise on layers, and the stiff method on a half line."""

    def line(boundary):
        return {"range": [0, 1], "points": 12, "boundary": boundary}

    flow = {
        "equations": {"u": "laplace(u) - p_x + phi", "v": "laplace(v) - p_y"},
        "constraints": {"p": "u_x + v_y = 0", "phi": "laplace(phi) = u"},
        "axes": {"x": line("periodic"), "y": line("walls")},
        "boundaries": {name: {"y": f"{name} = 0"} for name in ("u", "v", "phi")},
    }
    noisy = {
        "equations": {"u": "diff((1 + heaviside(x - 0.5))*u_x, x) + u*white_noise(1)"},
        "axes": {"x": line("neumann")},
    }
    stiff = {
        "equations": {"u_tt": "c(u)*u_xx"},
        "functions": {"c(u)": [[0, 1, 2], [1, 2, 2.5]]},
        "axes": {"x": line("open")},
        "boundaries": {"u": {"x": {"low": "u_x = u^3"}}},
        "integrator": "seulex",
    }
    found = []
    for settings in (flow, noisy, stiff):
        sim = pneusa.Simulator(**settings, step=0.01)
        one = torch.ones((), dtype=torch.float64, device=device)
        results = sim(dict.fromkeys(sim.problem.equation.components, one), [0, 0.05])
        found.append(sum(values.square().sum() for values in results.values()).item())
    return found


def work(folder):
    """Each rank first does some of the runs on one device, by itself."""
    warnings.simplefilter("ignore")
    with_zero_tangents()
    os.environ["PNEUSA_CACHE"], rank = str(folder / "cache"), os.environ.pop("LOCAL_RANK")
    if rank == "1":
        alone = {"stalls": stalls_a_step(), "tf32": with_tf32(), "field": field_by_gradients()}
        alone["transfers"] = transfers_by_steps()
    else:
        alone = {"1": stop_and_resume(folder, 1), "gradient": gradient("fake")}
        alone["general"] = general_equations("fake")
    os.environ.update(PNEUSA_CACHE=str(folder / "cache"), LOCAL_RANK=rank)
    (folder / f"{rank}.json").write_text(json.dumps(alone | {"2": stop_and_resume(folder, 2)}))


def check_models(found):
    for name, case in CASES.items():
        cpu = pneusa.solve(*case(), accelerator="cpu", **OPTIONS).metrics
        for devices in (1, 2):
            strict = found[str(devices)][name]
            assert (strict["device"], strict["devices"], strict["steps"]) == ("fake", devices, 3)
            ours, theirs = (run["error"][cpu["method"]]["all"] for run in (strict, cpu))
            assert ours == pytest.approx(theirs, rel=1e-3), name


def check_tf32(rounded, full):
    assert abs(rounded["product"] / full["product"] - 1) > 1e-4
    for method, errors in full["error"].items():
        assert rounded["error"][method]["all"] == pytest.approx(errors["all"], rel=0.05, abs=1e-6)


def test_the_strict_device_gives_the_cpus_results_and_seldom_waits(tmp_path, monkeypatch):
    """One test, as several would each start the ranks again in a worker of their own."""
    monkeypatch.syspath_prepend(STRICT)
    launcher.launch(partial(work, tmp_path), 2)
    second, first = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (1, 0))
    check_models(first)
    assert first["gradient"] == pytest.approx(-exp(-0.5), rel=1e-5)
    check_tf32(second["tf32"]["high"], second["tf32"]["highest"])
    assert second["field"] == ["fake", pytest.approx(0, abs=0.25)]  # It starts 0.41 off.
    for loop in ("background", "ε=0 correction", "rollout with the closure"):
        assert second["stalls"][loop] < 0.2, loop
    for name in ("rk4", "etdrk4", "adams"):
        (few, many, value), cpu = (second["transfers"][f"{name} on {d}"] for d in ("fake", "cpu"))
        assert few == many > 0, name  # Only the set-up copies anything.
        assert value == pytest.approx(cpu[-1], rel=1e-10), name
    with warnings.catch_warnings(action="ignore"):
        assert first["general"] == pytest.approx(general_equations("cpu"), rel=1e-8)
