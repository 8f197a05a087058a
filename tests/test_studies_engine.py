"""The engine's bookkeeping, with a stand-in for the solver so that each test takes milliseconds."""

import csv
import json
import os
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pytest
import yaml

from pneusa.app.folders import Claim
from pneusa.errors import BlowUpError, InputError, PneusaWarning
from pneusa.storage.atomic import locked
from pneusa.studies.commands import study
from pneusa.studies.executors import Workers, visible_gpus


@pytest.fixture
def runs(monkeypatch):
    """The flags of each run. The error is least at ε = 1/m_c, and m_c = 0 blows up."""
    started = []

    def run(argv):
        flags = {k[2:]: yaml.safe_load(v) for k, v in (a.split("=", 1) for a in argv[5:])}
        with Claim(folder := Path(argv[4]), "key", is_named=True).held(dict):
            return solve(folder, flags)

    def solve(folder, flags):
        started.append(flags)
        modes = flags.get("data.background_modes", 1)
        if modes == 0:
            raise BlowUpError("The solution blew up at t = 0.5.")
        error = 0.1 + abs(flags.get("model.epsilon", 1) - 1 / modes)
        seconds = {"training": 60.0 * flags.get("trainer.max_steps", 100)}
        metrics = {"error": {"closure": {"train": error}}, "seconds": seconds}
        (folder / "metrics.json").write_text(json.dumps(metrics))
        return folder

    monkeypatch.setattr("pneusa.app.run", run)
    return started


@pytest.fixture
def run_study(tmp_path):
    (tmp_path / "base.yaml").write_text(
        "trainer: {max_steps: 100}\n"
        "data: {class_path: pneusa.data.KleinGordon, init_args: {background_modes: 1}}\n"
    )

    def run(text, *flags, out="out"):
        (tmp_path / "sweep.yaml").write_text(text)
        arguments = ["--config", str(tmp_path / "sweep.yaml"), "--out", str(tmp_path / out)]
        return study([*arguments, "--jobs", "0", *flags])

    return run


def rows(folder):
    with (folder / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


BASE = "config: base.yaml\nseconds: 1\n"
SWEEP = BASE + "sweep: {data.background_modes: [1, 2]}\n"


def test_cells_are_the_product_with_seeds_outermost(run_study, runs, tmp_path):
    assert run_study(SWEEP + "seeds: [7, 3]") == 0
    order = [(run["seed_everything"], run["data.background_modes"]) for run in runs]
    assert order == [(7, 1), (7, 2), (3, 1), (3, 2)]
    assert [float(row["error.closure.train"]) for row in rows(tmp_path / "out")] == [0.1, 0.6] * 2


@pytest.mark.filterwarnings("ignore:This replaces")
def test_only_what_changed_runs_again(run_study, runs, tmp_path):
    run_study(SWEEP)
    run_study("title: renamed\n" + SWEEP.replace("[1, 2]", "[2, 4]"))
    assert [run["data.background_modes"] for run in runs] == [1, 2, 4]
    assert [row["data.background_modes"] for row in rows(tmp_path / "out")] == ["2", "4"]
    base = tmp_path / "base.yaml"
    base.write_text(base.read_text().replace("100", "200"))
    run_study(SWEEP)
    assert len(runs) == 5


def test_a_changed_data_file_runs_again(run_study, runs, tmp_path):
    for contents, expected in [("a", 1), ("a", 1), ("b", 2)]:
        (tmp_path / "u0.csv").write_text(contents)
        run_study(BASE + "set: {data.reference: {path: u0.csv}}")
        assert len(runs) == expected


def test_a_failed_cell_is_recorded_and_tried_again(run_study, runs, tmp_path):
    failing = SWEEP.replace("[1, 2]", "[0, 2]")
    assert run_study(failing) == 1
    failed, done = rows(tmp_path / "out")
    assert (failed["status"], done["status"]) == ("failed", "done")
    assert failed["failure"] == "The solution blew up at t = 0.5."
    run_study(failing)
    assert [run["data.background_modes"] for run in runs] == [0, 2, 0]


def test_damaged_metrics_run_again(run_study, runs, tmp_path):
    run_study(SWEEP)
    next(tmp_path.glob("out/cells/*/run/metrics.json")).write_text('{"err')
    assert run_study(SWEEP) == 0
    assert len(runs) == 3


def test_selection_takes_the_best_candidate_and_reuses_its_run(run_study, runs, tmp_path, capsys):
    run_study(
        SWEEP
        + """
groups:
  screen: {sweep: {model.epsilon: [0.1, 0.5, 1.0]}, seeds: [1]}
  confirm:
    select: {from: screen, key: model.epsilon, lowest: error.closure.train,
             per: data.background_modes}
    seeds: [1, 2]
"""
    )
    confirmed = [row for row in rows(tmp_path / "out") if row["group"] == "confirm"]
    assert [row["model.epsilon"] for row in confirmed] == ["1.0", "0.5"] * 2
    assert len(runs) == 6 + 2
    assert "8 of 10 cells to run" in capsys.readouterr().out


def test_a_budget_leaves_cells_out_and_states_its_cuts(run_study, runs, tmp_path):
    budget = """
seeds: [1, 2]
budgets:
  quick:
    - {cuts: one seed, keep: {seed: 1}}
    - {cuts: 5 steps, where: {data.background_modes: 2}, set: {trainer.max_steps: 5}}
"""
    run_study(SWEEP + budget, "--budget", "quick")
    assert [run.get("trainer.max_steps") for run in runs] == [None, 5]
    assert [row["cuts"] for row in rows(tmp_path / "out")] == ["", "5 steps"]


def test_studies_under_one_root_share_their_cells(run_study, runs, tmp_path):
    (tmp_path / "first.yaml").write_text(SWEEP)
    (tmp_path / "as_in_the_file.yaml").write_text(BASE)
    run_study("studies: [first.yaml, as_in_the_file.yaml]")
    run_study(SWEEP.replace("[1, 2]", "[2, 4]"), out="out/later")
    assert [run["data.background_modes"] for run in runs] == [1, 2, 4]
    assert rows(tmp_path / "out/as_in_the_file")[0]["status"] == "done"


def test_a_collection_can_join_an_earlier_study(run_study, runs, tmp_path):
    run_study(BASE, out="out/earlier")
    (tmp_path / "first.yaml").write_text(SWEEP)
    assert run_study("studies: [first.yaml]") == 0
    assert {path.parent.name for path in tmp_path.glob("out/*/results.csv")} == {"earlier", "first"}


def test_a_collection_keeps_what_its_studies_ran_alone(run_study, runs, tmp_path):
    run_study(SWEEP, out="out/first")
    # Begun in the shared folder too, as by a collection that was stopped.
    for own in tmp_path.glob("out/first/cells/*"):
        (tmp_path / "out/cells" / own.name).mkdir(parents=True)
    (tmp_path / "first.yaml").write_text("title: sweep\n" + SWEEP.replace("[1, 2]", "[1, 2, 4]"))
    assert run_study("studies: [first.yaml]") == 0
    assert [row["status"] for row in rows(tmp_path / "out/first")] == ["done"] * 3
    run_study(SWEEP, out="out/first")
    assert [run["data.background_modes"] for run in runs] == [1, 2, 4]


@pytest.mark.parametrize(("title", "budget"), [("other", "full"), ("sweep", "one")])
def test_replaced_results_are_named_and_come_back(run_study, runs, tmp_path, title, budget):
    text = SWEEP + "budgets: {one: [{cuts: one, keep: {data.background_modes: 1}}]}\n"
    run_study(text)
    with pytest.warns(PneusaWarning, match="results of 'sweep' at the full budget"):
        run_study(f"{text}title: {title}", "--budget", budget)
    with pytest.warns(PneusaWarning, match="replaces"):
        run_study(text)
    assert len(rows(tmp_path / "out")) == len(runs) == 2


def test_a_budget_that_matches_no_cell_says_so(run_study, runs):
    text = SWEEP + "seeds: [42, 43]\nbudgets: {quick: [{cuts: x, %s}]}"
    with pytest.warns(PneusaWarning, match="no cell has data.background_modes = 75.* 1, 2"):
        run_study(text % "where: {data.background_modes: 75}", "--budget", "quick")
    with (
        pytest.warns(PneusaWarning, match="seed = 0.* 42, 43"),
        pytest.raises(InputError, match="leaves out every cell"),
    ):
        run_study(text % "keep: {seed: 0}", "--budget", "quick")


def test_waiting_for_another_process_is_announced(run_study, runs, tmp_path):
    run_study(BASE)
    (metrics,) = tmp_path.glob("out/cells/*/run/metrics.json")
    metrics.unlink()
    taken, told = threading.Event(), threading.Event()

    def hold():
        with locked(metrics.parents[1] / "lock"):
            taken.set()
            told.wait(10)

    threading.Thread(target=hold).start()
    taken.wait()
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda text, *_: "waits for it" in str(text) and told.set()
        assert run_study(BASE) == 0
    assert told.is_set()


def test_the_estimate_extrapolates_from_a_few_steps(run_study, runs, capsys):
    run_study(SWEEP.replace("seconds: 1\n", ""))
    assert runs[0]["trainer.max_steps"] == 3
    # Two cells, each with 97 untimed steps of a minute.
    assert "3.2 h" in capsys.readouterr().out.split("[sweep")[0]


def test_a_dry_run_writes_nothing(run_study, runs, tmp_path, capsys):
    run_study(SWEEP.replace("seconds: 1", "seconds: 300"), "--dry-run")
    assert "10.0 min" in capsys.readouterr().out
    assert not runs and not (tmp_path / "out").exists()


def test_a_folder_with_other_contents_is_refused(run_study):
    with pytest.raises(InputError, match="holds something else"):
        run_study(SWEEP, out=".")


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (BASE + "sweeps: {}", [], "Did you mean 'sweep'"),
        (BASE + "sweep: {model.epsilon: 1}", [], "needs a list"),
        (BASE + "sweep: {a: {b: [1], c: [1, 2]}}", [], "same length"),
        (BASE + "seeds: [1.5]", [], "whole numbers"),
        ("sweep: {model.epsilon: [1]}", [], "needs a 'config'"),
        ("title: empty", [], "nothing to run"),
        (BASE, ["--budget", "reduced"], "no budget 'reduced'"),
        (BASE + "budgets: {quick: [{set: {a: 1}}]}", [], "what each entry cuts"),
        (BASE + "budgets: {quick: [{cuts: x, keep: {sede: 1}}]}", [], "Did you mean 'seed'"),
        (BASE + "budgets: {half: []}\nsmaller_domain: [halv]", [], "Did you mean 'half'"),
        (BASE + "tables: {t: {rows: group, columns: {a: {}}}}", [], "needs a 'metric'"),
        (BASE, ["--slurm", "gpu"], "KEY=VALUE"),
    ],
)
def test_bad_studies_are_refused_before_any_run(run_study, runs, text, flags, message):
    with pytest.raises(InputError, match=message):
        run_study(text, *flags)
    assert not runs


def test_workers_take_turns_over_the_gpus():
    workers = Workers(3, ["4", "7"])
    assert [workers.environment(slot)["CUDA_VISIBLE_DEVICES"] for slot in range(3)] == list("474")


def test_the_commands_load_without_heavy_imports():
    check = "import sys, pneusa.studies.commands; print({'torch', 'pandas'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"


def test_gpus_are_indices_into_the_visible_ones(run_study, runs, monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    with pytest.raises(InputError, match="no CUDA GPU"):
        run_study(SWEEP, "--jobs", "1", "--gpus", "7")
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,3")
    assert visible_gpus(["0", "1"]) == ["5", "3"]
    with pytest.raises(InputError, match="--gpus 5 is not among the 2 visible"):
        visible_gpus(["5"])


def test_a_submission_that_slurm_refuses_gets_a_short_error(run_study, tmp_path, monkeypatch):
    pytest.importorskip("submitit")
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text("#!/bin/sh\necho 'sbatch: invalid partition' >&2\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with pytest.raises(InputError, match=r"Slurm refused.*invalid partition"):
        run_study(SWEEP, "--jobs", "2", "--slurm", "slurm_partition=none")


def test_a_study_reads_each_cell_a_bounded_number_of_times(run_study, runs, monkeypatch):
    """Time is counted in reads of a file, of which a cell's run takes five."""
    reads, usual = [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: reads.append(path) or usual(path))
    monkeypatch.setattr("pneusa.studies.engine.monotonic", lambda: len(reads) + 5 * len(runs))
    assert run_study(BASE + f"sweep: {{data.background_modes: {list(range(1, 151))}}}") == 0
    assert len(runs) == 150
    assert 150 < len(reads) < 20 * 150
