"""That the contenders solve the same problems, and that the solver's shortcuts change nothing."""

import numpy as np
import pytest
import torch

from benchmarks import derivatives, exponax_race
from benchmarks.contenders import ours, training
from benchmarks.contenders.peers import PEERS, exponax
from benchmarks.contenders.plain import PlainSolver
from benchmarks.exponax_equations import STEPPERS
from benchmarks.measuring import Job, in_turns, median_turns
from benchmarks.suites import SUITES
from benchmarks.tables import fill_in, tables
from benchmarks.tasks import PAPER_TASKS, Setting, Task
from pneusa.errors import PneusaWarning
from pneusa.perturbative import residual
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.methods import PerturbativeMethod
from pneusa.stepping.compiled import compile_or_keep
from pneusa.stepping.dense_output import interpolate, lagrange_stencils, strided
from tests.solving import simulator

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")

SMALL = {
    "klein_gordon": {"points": 63, "background_modes": 21, "t_end": 0.15},
    "burgers": {"points": 33, "background_modes": 7, "t_end": 0.05},
    "wave": {"points": 41, "t_end": 0.1, "initial": {"u": "exp(-4*(x^2 + y^2))"}},
}


def distance(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


def gradient(make_loss, name, budget=None):
    task = Task(name, SMALL[name])
    sim = training.paper_simulator(task, torch.float64, budget)
    make_loss(task, sim, torch.float64)().backward()
    return torch.cat([parameter.grad.flatten() for parameter in sim.parameters()])


@pytest.mark.parametrize("name", PAPER_TASKS)
def test_the_plain_baseline_gives_our_fields(name):
    pytest.importorskip("torchdyn")
    task = Task(name, SMALL[name])
    discrete = Discretisation(task.data.problem)
    sim = simulator(discrete, PerturbativeMethod("linear"), integrator="torchdyn:rk4", substeps=1)
    states, _ = sim.solve(discrete, discrete.initial_state())
    assert distance(states, PlainSolver(task, torch.float64).structured()) < 1e-9


@pytest.mark.parametrize("name", PAPER_TASKS)
def test_the_plain_baseline_gives_our_gradient(name):
    pytest.importorskip("torchdyn")
    assert distance(gradient(training.our_loss, name), gradient(training.plain_loss, name)) < 1e-8


@pytest.mark.parametrize("budget", [None, 1e5])
def test_first_stages_serve_the_loss_even_when_steps_are_recomputed(budget, monkeypatch):
    pytest.importorskip("torchdyn")
    # As on a large grid, the loss takes one time at once.
    monkeypatch.setattr(residual, "chunks", lambda n, *_: [slice(i, i + 1) for i in range(n)])
    found = gradient(training.our_loss, "burgers", budget)
    assert distance(found, gradient(training.plain_loss, "burgers")) < 1e-8


def test_dense_output_is_exact_on_quintics():
    times = np.linspace(0, 1, 41) ** 2
    nodes = strided(times, 3)
    found = interpolate(torch.tensor(nodes**5)[None, :, None], lagrange_stencils(nodes, times))
    assert found.flatten().numpy() == pytest.approx(times**5, abs=1e-12)


@pytest.mark.parametrize("method", ["background", "structured", "direct"])
def test_steps_longer_than_the_outputs_spacing(method):
    problem = Task("burgers", SMALL["burgers"] | {"t_end": 0.1}).data.problem
    short, long = (
        ours.solve(problem, method, Setting(0, "etdrk4", step), torch.float64)
        for step in (0.005, 0.015)
    )
    assert 0 < distance(long, short) < 1e-6


def test_a_compiled_sum_keeps_its_weight():
    def rate(a, b):
        return torch.add(b @ b, a.sin(), alpha=-10.0)

    a, b = torch.rand(2, 8, 8)
    assert distance(compile_or_keep(rate)(a, b), rate(a, b)) < 1e-5


def test_a_failed_compilation_falls_back(monkeypatch):
    def broken(*_):
        raise RuntimeError("no compiler")

    compile_ = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, **_: compile_(f, backend=broken))
    with pytest.warns(PneusaWarning, match="goes on without it"):
        assert compile_or_keep(lambda x: x + 1)(torch.ones(1)) == 2


@pytest.mark.filterwarnings("ignore:deepwave", "ignore:Survey extents")
@pytest.mark.parametrize(
    ("name", "arguments", "setting", "allowed"),
    [
        ("klein_gordon", {"t_end": 0.15}, Setting(1600, "rk4", 0.003), 1e-3),
        ("burgers", SMALL["burgers"] | {"reference": "paper"}, Setting(33, "etdrk4", 0.005), 1e-4),
        ("wave", {"t_end": 0.05}, Setting(201, "fd8", 0.0025), 1e-3),
        ("kdv", {"t_end": 0.05, "outputs": 6}, Setting(64, "etdrk4", 0.001), 1e-4),
    ],
)
def test_each_peer_solves_our_problem(name, arguments, setting, allowed):
    _, module, prepare = PEERS[name]
    pytest.importorskip(module)
    trial = prepare(Task(name, arguments), setting, torch.float32)
    assert trial.assess(trial.run())["error"] < allowed


@pytest.mark.parametrize("title", [t for t in STEPPERS if "2D" in t or "Velocity" in t])
def test_each_of_exponaxs_steppers_has_our_equation(title):
    """A short step, since on a dispersive wave exponax's are of first order."""
    pytest.importorskip("exponax")
    stepper = STEPPERS[title]
    start, step = stepper.start(14, 1).astype("f4"), stepper.span / 300
    found = exponax_race.ours(stepper, start, step, integrator="etdrk4", substeps=1)[0]()
    wanted = stepper.in_exponax(14, step, 2)(start[0])
    assert exponax_race.distance(found - torch.tensor(start), wanted - start) < 0.01


def test_step_for_step_both_sides_give_the_same_state_and_gradient():
    pytest.importorskip("exponax")
    found = exponax_race.step_for_step(STEPPERS["NavierStokesVorticity, 2D"], 16, 30, turns=1)
    assert found["difference"] < 1e-5


def test_exponax_takes_steps_longer_than_the_outputs_spacing():
    pytest.importorskip("exponax")
    task = Task("burgers", SMALL["burgers"] | {"reference": "paper", "t_end": 0.1})
    trial = exponax(task, Setting(33, "etdrk4", 0.015), torch.float32)
    assert trial.assess(trial.run())["error"] < 1e-4


@pytest.mark.parametrize("part", derivatives.PARTS)
def test_both_sides_differentiate_the_same_solve(part):
    pytest.importorskip("exponax")
    found = derivatives.ours(part, 50, integrator="etdrk4", step=0.02).run()
    assert float(found) == pytest.approx(float(derivatives.exponax(part, 50).run()), rel=1e-4)


def test_a_page_gets_the_tables_that_were_measured():
    shared = {"suite": "structured", "task": "wave", "setting": ""}
    shared |= {"setup_seconds": 0, "peak_bytes": 0}
    records = [
        shared | {"contender": "plain", "seconds": 10, "error": 1e-3},
        shared | {"contender": "best", "seconds": 1, "error": 2e-3},
    ]
    page = "<!-- structured -->old<!-- end --> <!-- memory -->kept<!-- end -->"
    page = fill_in(page, tables(records))
    assert "| 2.00e-03 | 1 | 0.00 | 10× |" in page
    assert "old" not in page
    assert "kept" in page


def test_jobs_have_distinct_keys(tmp_path):
    for suite in SUITES.values():
        keys = [job.key for job in suite(tmp_path)]
        assert len(keys) == len(set(keys))


def test_contenders_take_turns_and_keep_their_median_turn():
    jobs = in_turns(Job("large", "flows", name, "", dict) for name in ("ours", "peer"))
    assert [job.contender for job in jobs] == ["ours", "peer"] * 3
    row = {"suite": "large", "task": "flows", "setting": ""}
    records = [
        row | {"contender": job.contender, "seconds": seconds, "turn": job.turn}
        for job, seconds in zip(jobs, [9, 4, 1, 5, 2, 3], strict=True)
    ]
    kept = [(r["contender"], r["seconds"], r["turn"]) for r in median_turns(records)]
    assert kept == [("ours", 2, 2), ("peer", 4, 0)]
