"""A fit that is stopped goes on from its last iteration, and TensorBoard shows every one."""

import os
import signal

import numpy as np
import pytest
import xarray as xr
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import pneusa
from pneusa.data import Custom
from pneusa.errors import InputError
from pneusa.models import Direct
from pneusa.networks import LocalClosure
from tests import test_learning_fields as fields
from tests.test_learning import RING, drift

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="Needs POSIX signals."),
    pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning"),
]


def logistic(tmp_path):
    t, x = np.linspace(0, 1, 6), np.arange(16) * np.pi / 8
    u = 1 / (1 + (1 / (0.5 + 0.4 * np.sin(x)) - 1) * np.exp(-2 * t[:, None]))
    seen = {"u": xr.DataArray(u, {"t": t, "x": x})}
    given = {"axes": RING, "initial": {"u": "0.5 + 0.4*sin(x)"}, "t_end": 1, "outputs": 6}
    return Custom(equations={"u": 0}, observations=seen, **given)


CASES = {
    "constants": (lambda folder: drift(folder, noise=0.01), lambda: Direct(step=0.1), {}),
    "field": (lambda _: fields.drift(0, ["initial.u"]), lambda: Direct(step=0.1), {}),
    "closure": (
        logistic,
        lambda: Direct(closure=LocalClosure(2), inputs=["u"], step=0.2),
        {"max_steps": 1},
    ),
}


def run(case, folder, out):
    data, model, options = CASES[case]
    options = options | {"enable_progress_bar": False}
    return pneusa.solve(data(folder), model(), out=folder / out, **options)


def curves(folder):
    events = EventAccumulator(str(folder)).Reload()
    names = [tag for tag in events.Tags()["scalars"] if tag.startswith("least_squares/")]
    return {n.split("/")[1]: [(e.step, e.value) for e in events.Scalars(n)] for n in names}


@pytest.mark.parametrize("case", CASES)
def test_a_stopped_fit_repeats_no_iteration(tmp_path, case):
    unbroken = run(case, tmp_path, "unbroken")
    whole = curves(tmp_path / "unbroken")
    count, watch, seen = len(whole["misfit"]), Direct.watch, []
    stop = count - 2
    assert stop >= 2

    def stopping(self, figures):
        watch(self, figures)
        seen.append({name.split("/")[1]: value for name, value in figures.items()})
        if len(seen) == stop:
            signal.raise_signal(signal.SIGTERM)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Direct, "watch", stopping)
        with pytest.raises(SystemExit, match="143"):
            run(case, tmp_path, "run")
        resumed = run(case, tmp_path, "run")
    # Begun anew, it would take `stop` iterations more, from the first one's misfit.
    assert stop < len(seen) <= count + 1
    assert seen[stop]["misfit"] < 1.2 * seen[stop - 1]["misfit"] < seen[0]["misfit"]
    assert abs(resumed.solution.u - unbroken.solution.u).max() < 2e-3

    shown = curves(tmp_path / "run")
    assert shown.keys() == {"misfit", *unbroken.metrics.get("constants", ())}
    for name, curve in shown.items():
        steps, values = zip(*curve, strict=True)
        own = [(at, figures[name]) for at, figures in enumerate(seen, 1)]
        assert list(steps) == [at for at, _ in own]
        assert values == pytest.approx([value for _, value in own], rel=1e-6)


def test_a_fit_that_refuses_its_input_leaves_the_folder_free(tmp_path):
    options = {"out": tmp_path / "run", "enable_progress_bar": False}
    with pytest.raises(InputError, match="needs snapshots"):
        pneusa.solve(drift(tmp_path), Direct(discover=True), **options)
    assert not (tmp_path / "run").exists()
