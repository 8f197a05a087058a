"""The cache returns what would have been computed, whatever happened to its folder."""

import multiprocessing
import os
import signal
import time

import numpy as np
import pytest
import torch

from pneusa import Simulator
from pneusa.data import Custom
from pneusa.errors import InputError, PneusaWarning, warn
from pneusa.problem.discretisation import Discretisation
from pneusa.solvers.cache import cached
from pneusa.solvers.methods import PerturbativeMethod
from pneusa.solvers.time_grid import Stepping
from tests.solving import axis

VALUES = np.arange(1000.0)

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="Needs fork.")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PNEUSA_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compute():
    return {"values": VALUES}


def never():
    raise AssertionError("The entry should have been read.")


def fetch(function, key=("key",)):
    return cached("test", key, function)["values"]


def start(target):
    process = multiprocessing.get_context("fork").Process(target=target, daemon=True)
    process.start()
    return process


def test_an_entry_is_computed_once():
    fetch(compute)
    np.testing.assert_array_equal(fetch(never), VALUES)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: b"not an archive",
        lambda content: content[: len(content) // 2],
        lambda content: content[:4000] + bytes([content[4000] ^ 1]) + content[4001:],
        lambda content: content.replace(b"(1000,)", b"(100, )"),
    ],
    ids=["empty", "text", "truncated", "flipped bit", "changed shape"],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    fetch(compute)
    (entry,) = folder.glob("*.npz")
    entry.write_bytes(damage(entry.read_bytes()))
    np.testing.assert_array_equal(fetch(compute), VALUES)
    np.testing.assert_array_equal(fetch(never), VALUES)


@needs_fork
def test_of_concurrent_processes_one_computes(tmp_path):
    def slowly():
        (tmp_path / f"computed-{os.getpid()}").touch()
        time.sleep(0.2)
        return compute()

    processes = [
        start(lambda: np.testing.assert_array_equal(fetch(slowly), VALUES)) for _ in range(3)
    ]
    for process in processes:
        process.join(30)
    assert [process.exitcode for process in processes] == [0, 0, 0]
    assert len(list(tmp_path.glob("computed-*"))) == 1


@needs_fork
def test_a_killed_writer_leaves_no_entry_and_no_held_lock(folder):
    class Fatal:
        nbytes = 0

        def __array__(self, *_, **__):
            os.kill(os.getpid(), signal.SIGKILL)

    writer = start(lambda: fetch(lambda: {"values": -VALUES, "rest": Fatal()}))
    writer.join(30)
    assert writer.exitcode == -signal.SIGKILL
    assert list(folder.glob("*.partial"))
    np.testing.assert_array_equal(fetch(compute), VALUES)
    assert not list(folder.glob("*.partial"))


def test_a_failed_computation_leaves_no_entry():
    with pytest.raises(ZeroDivisionError):
        fetch(lambda: 1 / 0)
    np.testing.assert_array_equal(fetch(compute), VALUES)


def test_an_unwritable_folder_only_warns(folder):
    # A file in its place stops even the superuser.
    folder.touch()
    with pytest.warns(PneusaWarning, match="PNEUSA_CACHE"):
        np.testing.assert_array_equal(fetch(compute), VALUES)


def test_a_file_system_without_locks_still_caches(no_flock, folder):
    fetch(compute)
    (entry,) = folder.glob("*.npz")
    entry.unlink()
    entry.with_suffix(".lock").write_text(no_flock)
    fetch(compute)
    np.testing.assert_array_equal(fetch(never), VALUES)


def test_a_cached_result_repeats_its_warnings():
    for function in (lambda: warn("Use more points.") or compute(), never):
        with pytest.warns(PneusaWarning, match="Use more points"):
            fetch(function)


def test_similar_keys_do_not_collide():
    long = np.zeros(5000)
    keys = [(1, 23), (12, 3), ("1", 23), (long,), (long.reshape(2, -1),), (long.astype(int),)]
    keys.append((np.where(np.arange(5000) == 2500, 1e-300, 0),))
    for index, key in enumerate(keys):
        assert fetch(lambda index=index: {"values": np.array(index)}, key) == index


BASE = {
    "equations": {"u": "d*c*u_xx - u^3"},
    "constants": {"d": 0.1},
    "coefficients": {"c": "2 + cos(x)"},
    "background_coefficients": {"c": 2},
    "axes": {"x": axis("dirichlet", 8)},
    "initial": {"u": "a*sin(x)"},
    "initial_parameters": {"a": [1, 2]},
    "background_modes": 3,
    "t_end": 0.1,
    "outputs": 2,
}
CHANGES = [
    {"equations": {"u": "d*c*u_xx + u^3"}},
    {"constants": {"d": 0.1 + 1e-15}},
    {"coefficients": {"c": "2 - cos(x)"}},
    {"background_coefficients": {"c": 2.1}},
    {"axes": {"x": axis("dirichlet", 9)}},
    {"axes": {"x": axis("dirichlet", 8, [0, "2*pi"])}},
    {"axes": {"x": axis("neumann", 8)}},
    {"axes": {"x": axis("dirichlet", 8, values=1)}},
    {"initial": {"u": "a*sin(2*x)"}},
    {"family_seed": 1},
    {"train_states": 2},
    {"background_modes": 4},
    {"linear": {"u": "u_xx"}},
    {"dealias": True},
    {"t_end": 0.2},
    {"integrator": "etdrk4"},
    {"substeps": 2},
    {"interpolation": "linear"},
    {"dtype": torch.float32},
]


def background(
    integrator="rk4", substeps=1, interpolation="hermite", dtype=torch.float64, **changes
):
    data = Custom(**BASE | changes)
    discrete, method = Discretisation(data.problem, dtype), PerturbativeMethod(interpolation)
    sim = Simulator.of(data.problem, method, Stepping(integrator, substeps=substeps), on_disk=True)
    return sim.pose(discrete, discrete.initial_state(), sim.time_grid(discrete))[0].background


@pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")
def test_whatever_affects_a_background_is_in_its_key(folder):
    first = background()
    for count, change in enumerate(CHANGES, start=2):
        background(**change)
        assert len(list(folder.glob("background-*.npz"))) == count, change
    again = background(batch_size=7, t_train=0.05)
    assert again.seconds == first.seconds
    assert torch.equal(again.states, first.states)


def test_a_file_is_keyed_by_its_contents(tmp_path):
    finals = []
    for sign in (1, -1):
        np.save(tmp_path / "u.npy", sign * np.sin(np.arange(1, 9) * np.pi / 9))
        finals.append(background(initial={"u": {"path": tmp_path / "u.npy"}}).states)
    torch.testing.assert_close(finals[0], -finals[1])


def test_the_entries_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setenv("PNEUSA_CACHE_GB", str(3.5 * VALUES.nbytes / 1e9))
    folder.mkdir()
    (folder / "my-notes.npz").write_bytes(bytes(10**5))
    for age, key in enumerate("abc"):
        before = set(folder.glob("test-*.npz"))
        fetch(compute, key)
        os.utime(*set(folder.glob("test-*.npz")) - before, (age, age))
    fetch(never, "a")
    fetch(compute, "d")
    for key in "acd":
        fetch(never, key)
    assert len(list(folder.glob("test-*.npz"))) == 3
    assert (folder / "my-notes.npz").exists()


def test_a_limit_of_zero_keeps_nothing_and_a_bad_one_is_named(folder, monkeypatch):
    monkeypatch.setenv("PNEUSA_CACHE_GB", "0")
    assert (fetch(compute) == VALUES).all()
    assert not list(folder.glob("*.npz"))
    monkeypatch.setenv("PNEUSA_CACHE_GB", "10GB")
    with pytest.raises(InputError, match="PNEUSA_CACHE_GB"):
        fetch(compute)
