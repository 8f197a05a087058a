"""`pytest -m gpu`: a real GPU's results against the CPU's, with times and peak memory.

The CPU's runs go on in other processes meanwhile. They share no cache with the GPU's.
"""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer

import pneusa
from pneusa import config
from pneusa.app.messages import explaining_failures
from pneusa.app.parser import App
from pneusa.data import Custom
from pneusa.machine.clock import clock
from pneusa.models import PNeuSA
from pneusa.spaces.bases import BASES, Place
from pneusa.studies.commands import study
from tests.runs import SMALL, metrics_of

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="PyTorch sees no CUDA GPU."),
]

MAIN = ["klein_gordon", "burgers", "wave"]
PAPER = [f"paper/{task}{model}" for task in MAIN for model in ("", "_neusa", "_pinn")]
PAPER += [f"paper/klein_gordon_{network}" for network in ("qres", "fls", "pinnsformer")]
STEPS, THREADS = 2, 4
QUIET = {"enable_progress_bar": False}


class Steps(Callback):
    """Each training step's loss and seconds, and the first one's gradient."""

    def __init__(self):
        self.losses, self.seconds, self.gradient = [], [], None

    def on_train_batch_start(self, trainer, model, *_):
        self.started = clock(model.device)

    def on_after_backward(self, trainer, model):
        if self.gradient is None:
            parts = [p.grad.flatten() for p in model.parameters() if p.grad is not None]
            self.gradient = torch.cat(parts).double().cpu().numpy()

    def on_train_batch_end(self, trainer, model, outputs, *_):
        self.seconds.append(clock(model.device) - self.started)
        self.losses.append(float(outputs["loss"]))


def whole_run(name, accelerator):
    started = perf_counter()
    metrics = pneusa.solve(name, accelerator=accelerator, **QUIET).metrics
    return metrics | {"wall": perf_counter() - started}


def training_steps(name, accelerator):
    app, steps = App(config.merge(config.read(config.find(name)))), Steps()
    Trainer(
        accelerator=accelerator,
        devices=1,
        max_steps=STEPS,
        gradient_clip_val=app.config.trainer.gradient_clip_val,
        limit_val_batches=0,
        callbacks=[steps],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        **QUIET,
    ).fit(app.model, datamodule=app.data)
    return {"losses": steps.losses, "seconds": min(steps.seconds), "gradient": steps.gradient}


def become_cpu_worker(cache):
    os.environ["PNEUSA_CACHE"] = str(cache)
    torch.set_num_threads(THREADS)


@pytest.fixture(scope="module")
def on_cpu(request, tmp_path_factory):
    """The CPU's results, as futures, for the cases that were selected."""
    cases = [getattr(item, "callspec", None) for item in request.session.items]
    names = [case.params["config_name"] for case in cases if case and "config_name" in case.params]
    workers = min(4, max(1, (os.cpu_count() or 1) // THREADS))
    cache = tmp_path_factory.mktemp("cpu-cache")
    pool = ProcessPoolExecutor(workers, get_context("spawn"), become_cpu_worker, (cache,))
    yield {
        name: pool.submit(whole_run if name in MAIN else training_steps, name, "cpu")
        for name in names
        if name in MAIN + PAPER
    }
    pool.shutdown(cancel_futures=True)


@pytest.fixture
def show(capsys):
    """Prints a test's figures, with its peak memory on the GPU."""
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()

    def show(text):
        with capsys.disabled():
            print(f"\n{text}; peak {torch.cuda.max_memory_allocated() / 1e9:.2f} GB", flush=True)

    return show


@pytest.mark.parametrize("config_name", MAIN)
def test_a_main_config_scores_as_on_the_cpu(config_name, on_cpu, show):
    gpu, cpu = whole_run(config_name, "auto"), on_cpu[config_name].result()
    errors = {m: (gpu["error"][m]["all"], cpu["error"][m]["all"]) for m in cpu["error"]}
    pairs = ", ".join(f"{method} {a:.4e}/{b:.4e}" for method, (a, b) in errors.items())
    show(
        f"{config_name}, {gpu['device']}/CPU: {pairs}; "
        f"G {gpu['gain']['all']:.4g}/{cpu['gain']['all']:.4g}; training "
        f"{gpu['seconds']['training']:.1f}/{cpu['seconds']['training']:.1f} s; "
        f"in all {gpu['wall']:.1f}/{cpu['wall']:.1f} s"
    )
    assert (gpu["device"], cpu["device"]) == (torch.cuda.get_device_name(), "cpu")
    assert gpu["guard"]["kept"] == cpu["guard"]["kept"]
    for method, (ours, theirs) in errors.items():
        # Training magnifies rounding, and single precision leaves about 1e-6 in any solve.
        assert ours == pytest.approx(theirs, rel=0.25 if method == "closure" else 0.01, abs=3e-6)


@pytest.mark.parametrize("config_name", PAPER)
def test_the_papers_training_steps_are_the_cpus(config_name, on_cpu, show):
    pytest.importorskip("torchdyn")
    gpu, cpu = training_steps(config_name, "gpu"), on_cpu[config_name].result()
    apart = np.linalg.norm(gpu["gradient"] - cpu["gradient"]) / np.linalg.norm(cpu["gradient"])
    losses = ", ".join(
        f"{a:.5e}/{b:.5e}" for a, b in zip(gpu["losses"], cpu["losses"], strict=True)
    )
    show(
        f"{config_name}, GPU/CPU: losses {losses}; gradients {apart:.1e} apart; "
        f"a step {gpu['seconds']:.3f}/{cpu['seconds']:.3f} s"
    )
    assert apart < 1e-2
    assert gpu["losses"][0] == pytest.approx(cpu["losses"][0], rel=2e-3)
    # Adam's first steps follow the sign of each entry of the gradient, however small it is.
    assert gpu["losses"] == pytest.approx(cpu["losses"], rel=0.05)
    assert torch.cuda.max_memory_allocated() < 20e9  # It fits an A30.


def test_tf32_leaves_the_gain_as_it_is(show, tmp_path, monkeypatch):
    full = whole_run("burgers", "gpu")
    monkeypatch.setenv("PNEUSA_CACHE", str(tmp_path))
    torch.set_float32_matmul_precision("high")
    try:
        rounded = whole_run("burgers", "gpu")
    finally:
        torch.set_float32_matmul_precision("highest")
    show(f"burgers, with/without TF32: G {rounded['gain']['all']:.4g}/{full['gain']['all']:.4g}")
    assert rounded["gain"]["all"] == pytest.approx(full["gain"]["all"], rel=0.25)


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet", "neumann"])
@pytest.mark.parametrize("cells", [4096, 1024])
def test_cufft_differentiates_a_long_axis_as_the_cpu_does(boundary, cells):
    axis = BASES[boundary]("x", 0.0, 1.0, 8).with_cells(4096)
    values = torch.randn(3, axis.points, dtype=torch.float64)
    for order in range(4):
        cpu, gpu = (
            axis.derivative(Place(-1, torch.float64, device), order, target=axis.with_cells(cells))(
                values.to(device)
            ).cpu()
            for device in map(torch.device, ("cpu", "cuda"))
        )
        assert (gpu - cpu).norm() < 1e-12 * cpu.norm()


def test_constants_are_fitted_as_on_the_cpu():
    gpu, cpu = (whole_run("examples/learn_constants", where) for where in ("gpu", "cpu"))
    assert gpu["constants"] == pytest.approx(cpu["constants"], rel=1e-3)


def test_a_gpus_checkpoint_scores_the_same_on_the_cpu(tmp_path):
    def fit(steps, accelerator, **where):
        options = {"max_steps": steps, "accelerator": accelerator, "precision": "64-true"}
        return pneusa.solve(Custom(**SMALL), PNeuSA(substeps=2), **options, **where, **QUIET)

    trained = fit(5, "gpu", out=tmp_path / "run").metrics["error"]["closure"]
    for accelerator in ("cpu", "gpu"):
        again = fit(5, accelerator, checkpoint=tmp_path / "run").metrics["error"]["closure"]
        assert again == pytest.approx(trained, rel=1e-4)


def test_a_full_gpu_gives_a_short_error():
    with pytest.raises(pneusa.PneusaError, match="out of GPU memory"), explaining_failures():
        torch.empty(2**40, device="cuda")


def test_a_study_runs_its_cells_on_the_gpu(tmp_path):
    (tmp_path / "sweep.yaml").write_text(
        "config: klein_gordon\nset: {model.epsilon: 0}\nseconds: 1"
    )
    flags = ["--config", str(tmp_path / "sweep.yaml"), "--out", str(tmp_path / "out")]
    assert study([*flags, "--gpus", "0"]) == 0
    [run] = tmp_path.glob("out/cells/*/run")
    assert metrics_of(run)["device"] == torch.cuda.get_device_name(0)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="There is only one GPU.")
def test_two_gpus_agree_with_one():
    options = {"max_steps": 5, "precision": "64-true", **QUIET}
    one, two = (
        pneusa.solve(Custom(**SMALL), PNeuSA(substeps=2), devices=n, **options) for n in (1, 2)
    )
    assert two.metrics["error"]["closure"] == pytest.approx(
        one.metrics["error"]["closure"], rel=1e-3
    )
