"""Every model on a device that is as strict as CUDA, and computes on the CPU.

The device changes the process that loads it, so this file is also the script that uses it.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning import Callback

import pneusa
from pneusa import ranks
from pneusa.data import Custom, Wave
from pneusa.models import PINN, Direct, NeuSA, PNeuSA
from pneusa.networks import LocalClosure, SpectralMLP
from tests.runs import SMALL

ROOT = Path(__file__).resolve().parents[1]
STRICT = ROOT.parent / "shared" / "strict_device"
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


class Interrupt(Callback):
    """Presses Ctrl-C, once, in the last training step."""

    def __init__(self, armed):
        self.armed = armed

    def on_train_batch_start(self, trainer, *_):
        self.is_last = trainer.global_step == trainer.max_steps - 1

    def on_before_backward(self, trainer, *_):
        if self.armed and self.is_last:
            trainer.strategy.barrier()
            signal.raise_signal(signal.SIGINT)


def stop_and_resume(folder, devices):
    """Each model's metrics, from a run that was stopped and resumed."""
    import strict_device

    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("ignore")
    found = {}
    for name, case in CASES.items():
        out = folder / f"{name}-{devices}"
        solve = partial(pneusa.solve, out=out, **OPTIONS)
        with pytest.raises(KeyboardInterrupt):
            solve(*case(), callbacks=[Interrupt(True)], **strict_device.trainer_options(devices))
        if devices > 1:
            torch.distributed.all_reduce(torch.zeros(1))
        assert (out / "checkpoints" / "last.ckpt").is_file()
        options = strict_device.trainer_options(devices)
        found[name] = solve(*case(), callbacks=[Interrupt(False)], **options).metrics
    return found


def with_tf32():
    """A derivative's error and ε=0's, with TF32 and without."""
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
    """Copies and waits of the wave's solves, per step that is added to them."""
    import strict_device

    counts = []
    for substeps in (2, 6):
        data = Wave(points=17, t_end=0.2, outputs=11, reference="none", estimate_error=False)
        model = PNeuSA(substeps=substeps, tolerance=None)
        with strict_device.stalls() as stalls:
            result = pneusa.solve(data, model, **OPTIONS | strict_device.trainer_options())
        counts.append((sum(stalls.values()), result.metrics["integrator"]["steps"]))
    (few, short), (many, long) = counts
    return (many - few) / (long - short)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strict")
    paths = os.pathsep.join(filter(None, [str(STRICT), str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": paths, "PNEUSA_CACHE": str(folder / "cache")}
    subprocess.run([sys.executable, __file__, folder], env=environment, check=True, timeout=600)
    return json.loads((folder / "found.json").read_text())


def test_every_model_trains_stops_resumes_and_scores_as_on_the_cpu(found):
    for name, case in CASES.items():
        cpu = pneusa.solve(*case(), accelerator="cpu", **OPTIONS).metrics
        for devices in (1, 2):
            strict = found[str(devices)][name]
            assert (strict["device"], strict["devices"], strict["steps"]) == ("fake", devices, 3)
            errors = (run["error"][cpu["method"]] for run in (strict, cpu))
            # Two devices draw a PINN's points, and a closure's windows, differently.
            assert next(errors) == pytest.approx(next(errors), rel=[1e-5, 0.5][devices - 1]), name

    rounded, full = found["tf32"]["high"], found["tf32"]["highest"]
    assert abs(rounded["product"] / full["product"] - 1) > 1e-4
    for method, errors in full["error"].items():
        assert rounded["error"][method]["all"] == pytest.approx(errors["all"], rel=0.05, abs=1e-6)
    assert found["stalls"] < 0.2


if __name__ == "__main__":
    where = Path(sys.argv[1])
    results = {"1": stop_and_resume(where, 1)}
    results["2"] = ranks.launch(partial(stop_and_resume, where, 2), 2)
    results |= {"tf32": with_tf32(), "stalls": stalls_a_step()}
    (where / "found.json").write_text(json.dumps(results))
