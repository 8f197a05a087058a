"""Verdicts, statistics and the page, from run folders written here."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from pneusa.errors import InputError
from pneusa.studies.analyses import wave_correlations
from pneusa.studies.commands import report
from pneusa.studies.comparison import Coverage, Entry, Value, number_text
from pneusa.studies.correlation import correlate
from pneusa.studies.engine import Plan
from pneusa.studies.field_figures import field_pictures
from pneusa.studies.results import Record, Results, read_results
from pneusa.studies.spec import read_study
from pneusa.studies.store import CellStore
from pneusa.studies.training_curves import logged_losses, training_curves

FULL = Coverage(done=3, full=3, planned=3)
HALF = Coverage(done=1, full=3, changed=("half",), left_out=("one seed",))
FEWER = replace(HALF, changed=())
SWAPPED_COLUMNS = "t,x,prediction,reference,error\n" + "\n".join(
    f"{t},{x},{x},0,{x}" for t in (1, 2) for x in (0, 1, 2)
)
SCRIPT = "<script>alert(1)</script>"


@pytest.mark.parametrize(
    ("entry", "verdict"),
    [
        (Entry(Value(1.04), Value(1), FULL), "reproduced"),
        (Entry(Value(1.06), Value(1), FULL), "differs: higher"),
        (Entry(Value(0.7), Value(1, 0.2), FULL), "reproduced"),
        (Entry(Value(0.5, 9), Value(1, 0.2), FULL), "differs: lower"),
        (Entry(Value(1), Value(1), Coverage(3, 3, changed=("5 steps",))), "reduced run"),
        (Entry(Value(1), Value(1), Coverage(1, 3, left_out=("one seed",))), "reduced run"),
        (Entry(Value(1), Value(1), Coverage(2, 3)), "unfinished"),
        (Entry(Value(9), Value(2), FULL, judge="trend"), "same trend"),
        (Entry(Value(0.5), Value(2), FULL, judge="trend"), "other trend"),
        (Entry(Value(2), Value(2), FULL, judge="timing"), "other hardware"),
        (Entry(Value(50, lowest=0.98), None, FULL, target=0.99), "target missed"),
        (Entry(Value(5), None, Coverage(1, 3, planned=3), target=0.99), "unfinished"),
        (Entry(None, Value(1), Coverage(0, 3, failed=3)), "failed"),
        (Entry(Value(1.3), Value(1, 0.2), HALF, smaller_domain=True), "agrees on smaller domain"),
        (Entry(Value(1.5), Value(1, 0.2), HALF, smaller_domain=True), "differs on smaller domain"),
        (Entry(Value(1), Value(1), replace(HALF, planned=2), smaller_domain=True), "unfinished"),
        (Entry(Value(1.3), Value(1, 0.2), FEWER, smaller_domain=True), "reproduced"),
        (Entry(Value(1.5), Value(1, 0.2), FEWER, smaller_domain=True), "differs: higher"),
        (Entry(Value(1), Value(1), replace(FEWER, planned=2), smaller_domain=True), "unfinished"),
        (Entry(Value(9), Value(2), HALF, judge="trend", smaller_domain=True), "same trend"),
        (Entry(Value(1), Value(2), FEWER, judge="trend", smaller_domain=True), "other trend"),
        (Entry(Value(9), Value(2), HALF, judge="trend"), "reduced run"),
        (Entry(Value(1), Value(1), FULL, judge="selection"), "reproduced"),
        (Entry(Value(1), Value(1), FEWER, judge="selection", smaller_domain=True), "reduced run"),
        (Entry(Value(1), Value(1), HALF, judge="timing", smaller_domain=True), "reduced run"),
    ],
)
def test_verdicts(entry, verdict):
    assert entry.verdict == verdict


def test_numbers_keep_three_digits():
    texts = [number_text(value) for value in (5.812e-4, 0.292, 3.6001, 153.4, 12.0, -0.293)]
    assert texts == ["5.81e-4", "0.292", "3.60", "153", "12", "-0.293"]


def test_the_bootstrap_interval_is_near_fishers():
    x, noise = np.random.default_rng(1).normal(size=(2, 200))
    value = correlate(x, x + noise, ranks=False)
    assert value.mean == pytest.approx(np.corrcoef(x, x + noise)[0, 1])
    fisher = np.tanh(np.arctanh(value.mean) + np.array([-1.96, 1.96]) / np.sqrt(197))
    assert value.interval == pytest.approx(fisher, abs=0.03)


def test_spearman_sees_only_the_order():
    x = np.arange(10.0)
    assert correlate(x, np.exp(x), ranks=True).interval == pytest.approx((1, 1))
    assert correlate(x, np.exp(x), ranks=False).mean < 0.8


@pytest.mark.parametrize("ranks", [False, True])
def test_rounding_noise_has_no_correlation(ranks):
    assert correlate(1 - 1e-7 * np.arange(24), np.arange(24), ranks=ranks) is None


def write_study(tmp_path, text, errors, budget="full"):
    """A study folder whose first cells have these closure errors, against 1 at ε = 0."""
    (tmp_path / "base.yaml").write_text("trainer: {max_steps: 1}")
    (tmp_path / "sweep.yaml").write_text("config: base.yaml\n" + text)
    out = tmp_path / "out"
    plan = Plan(read_study(tmp_path / "sweep.yaml"), budget, out, CellStore(out / "cells"))
    for cell, error in zip(plan.cells, errors, strict=False):
        folder = plan.store.run_folder(cell.key)
        folder.mkdir(parents=True)
        metrics = {"error": {"closure": {"all": error}}, "gain": {"all": 1 / error}}
        (folder / "metrics.json").write_text(json.dumps(metrics))
    plan.save()
    return out


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_partly_finished_study_reports_what_it_has(tmp_path):
    out = write_study(tmp_path, "sweep: {model.epsilon: [1, 2]}\nseeds: [1, 2]", [0.1, 0.5, 0.3])
    report([str(out)])
    first, _, second, _ = read_csv(out / "tables/errors_all.csv")
    assert float(first["ours"]) == pytest.approx(0.2)
    assert float(first["ours_deviation"]) == pytest.approx(0.1 * 2**0.5)
    assert (first["seeds"], second["seeds"], second["verdict"]) == ("1 2", "1", "unfinished")
    page = (out / "report.html").read_text("utf-8")
    assert "3 of 4 runs done" in page and "data:image/png" in page


ON_HALF = """
seeds: [1, 2]
smaller_domain: [half, few]
budgets:
  half: [&one {cuts: one seed, keep: {seed: 1}}, {cuts: half, set: {data.points: 101}}]
  few: [*one]
  short: [*one, {cuts: few steps, set: {trainer.max_steps: 2}}]
tables:
  main: {paper: main, rows: {burgers_train: {}}, columns: {closure: {metric: error.closure.all}}}
"""


@pytest.mark.parametrize(
    ("budget", "kind", "verdict", "caption"),
    [
        ("half", "smaller domain", "agrees on smaller domain", "(on a smaller domain: "),
        ("few", "fewer runs", "reproduced", "(fewer runs: "),
        ("short", "reduced", "reduced run", "(reduced runs, "),
    ],
)
def test_only_a_budget_that_keeps_the_training_is_judged(tmp_path, budget, kind, verdict, caption):
    out = write_study(tmp_path, ON_HALF, [0.002], budget)
    report([str(out)])
    [row] = read_csv(out / "tables/main.csv")
    assert (row["budget"], row["verdict"]) == (kind, verdict)
    assert f">{verdict}<" in (out / "report.html").read_text("utf-8")
    assert caption in (out / "tables/main.tex").read_text("utf-8")


@pytest.mark.parametrize(
    ("own", "judged"),
    [("", {"half"}), ("budgets: {half: [{cuts: 2 steps, set: {trainer.max_steps: 2}}]}", set())],
)
def test_a_borrowed_budget_is_judged_unless_it_cuts_more(tmp_path, own, judged):
    write_study(tmp_path, ON_HALF, [])
    (tmp_path / "borrower.yaml").write_text(f"borrow: {{from: sweep.yaml}}\n{own}")
    assert read_study(tmp_path / "borrower.yaml").smaller_domain == judged | {"few"}


def log_losses(folder, losses, started):
    with SummaryWriter(folder, filename_suffix=str(started)) as writer:
        for step, loss in losses.items():
            writer.add_scalar("loss", loss, step, walltime=started + step)


def test_a_resumed_run_has_one_training_curve(tmp_path):
    out = write_study(tmp_path, "seeds: [1, 2]", [])
    records = read_results(out).records
    folder = records[0].run_folder
    assert training_curves(records, set()) is None
    log_losses(folder, {0: 8, 1: 4, 2: 3}, started=1000)
    log_losses(folder, {2: 2, 3: 1}, started=2000)
    # A killed run may leave half a record.
    with min(folder.iterdir()).open("ab") as file:
        file.write(b"\x20\0\0")
    assert logged_losses(folder) == {1: 8, 2: 4, 3: 2, 4: 1}
    report([str(out)])
    assert "The training loss of each run" in (out / "report.html").read_text("utf-8")
    assert training_curves(records, {folder}) is None


def test_a_study_with_no_finished_run_has_a_page(tmp_path):
    out = write_study(tmp_path, "seeds: [1, 2]", [])
    report([str(out)])
    assert "0 of 2 runs done" in (out / "report.html").read_text("utf-8")


def test_pooled_gain_divides_by_the_mean_error(tmp_path):
    table = "tables: {t: {rows: group, columns: {g: {metric: gain.all, pool_seeds: true}}}}"
    out = write_study(tmp_path, f"seeds: [1, 2]\n{table}", [0.1, 0.3])
    report([str(out)])
    assert float(read_csv(out / "tables/t.csv")[0]["ours"]) == pytest.approx(5)


def test_wave_units_average_seeds_before_correlating():
    def record(unit, seed, gain):
        diagnostics = {"diagnostics.rho": unit, "diagnostics.interface_fraction": 1 - 1e-7 * unit}
        labels = {"method": "paper_closure", "state": unit, "seed": seed}
        return Record(labels, {}, {"gain.train": gain} | diagnostics)

    # Each unit's mean error is exp(-unit), but no single seed's is.
    records = [
        record(unit, seed, np.exp(unit) / (1 + seed * 0.1 * unit))
        for unit in range(1, 7)
        for seed in (-1, 1)
    ]
    entries = wave_correlations(Results("", "", "", "full", {}, [], {}, records, False)).entries
    assert entries["rho_pearson", "paper_closure"].ours.mean == pytest.approx(1, abs=1e-12)
    assert entries["fraction_pearson", "paper_closure"].verdict == "undefined"


def test_names_stay_text(tmp_path):
    names = [SCRIPT, "=1+1", r"\input{x} & 50%"]
    variants = {name: {"model.epsilon": index} for index, name in enumerate(names)}
    tables = {"../" + SCRIPT: {"rows": "@name", "columns": {"=2+2": {"metric": "gain.all"}}}}
    text = (
        f"title: {SCRIPT}\nsweep: {json.dumps({'@name': variants})}\ntables: {json.dumps(tables)}"
    )
    out = write_study(tmp_path, text, [0.1, 0.2, 0.3])
    report([str(out)])

    page = (out / "report.html").read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and ">=1+1<" in page
    assert [row["'@name"] for row in read_csv(out / "results.csv")] == [SCRIPT, "'=1+1", names[2]]
    (exported,) = out.glob("tables/*.csv")
    assert [(row["row"], row["column"]) for row in read_csv(exported)][1] == ("'=1+1", "'=2+2")
    assert r"\textbackslash{}input\{x\} \& 50\%" in exported.with_suffix(".tex").read_text("utf-8")


def drawn(folder, method, *, seed=1, height=1, cuts=(), text=None):
    (folder / "figures").mkdir(parents=True)
    Figure().savefig(folder / "figures/fields.png")
    rows = [f"{t},{x},{height * x},{x},{x - height * x}" for t in (1, 2) for x in (0, 1, 2)]
    lines = "\n".join(["t,x,reference,prediction,error", *rows])
    (folder / "figures/fields.csv").write_text(text or lines)
    labels = {"group": folder.name[0], "name": r"$\oops$", "seed": seed}
    return Record(labels, {}, {"method": method}, cuts, run_folder=folder)


def test_runs_on_one_reference_share_a_figure_that_names_what_was_cut(tmp_path):
    records = [
        drawn(tmp_path / "a", "structured"),
        drawn(tmp_path / "b", "neusa", cuts=("5 steps",)),
        drawn(tmp_path / "b2", "neusa", seed=2, height=3),
        drawn(tmp_path / "c", "closure", height=2),
        drawn(tmp_path / "d", "closure", text="t;x\n1;2"),
        drawn(tmp_path / "e", "closure", text=SWAPPED_COLUMNS),
    ]
    shown = set()
    together, *alone = field_pictures(records, shown)
    assert together.caption.endswith("NeuSA is a reduced run: 5 steps.")
    assert [picture.png for picture in alone] == [
        (tmp_path / name / "figures/fields.png").read_bytes() for name in "cde"
    ]
    assert field_pictures(records[:1], shown) == []


def test_a_cell_that_two_studies_share_is_one_folder(tmp_path):
    out = write_study(tmp_path, "seeds: [1]", [0.1])
    study, store = read_study(tmp_path / "sweep.yaml"), CellStore(out / "cells")
    Plan(study, "full", out / "other", store).save()
    first, second = (read_results(folder).records[0] for folder in (out, out / "other"))
    assert first.run_folder == second.run_folder and second.status == "done"


def test_a_study_stored_by_the_first_release_still_has_its_report(tmp_path):
    stored = shutil.copytree(Path(__file__).parent / "stored/study_1", tmp_path / "study")
    assert report([str(stored)]) == 0
    rows = read_csv(stored / "tables/errors_all.csv")
    gains = {row["row"]: float(row["ours"]) for row in rows if row["column"] == "Gain G"}
    assert gains == pytest.approx({"11": 12486.3, "21": 6680.15}, rel=1e-5)


def test_a_single_run_says_what_went_wrong(tmp_path):
    run = tmp_path / "<script>"
    (run / "figures").mkdir(parents=True)
    Figure().savefig(run / "figures/fields.png")
    (run / "config.yaml").write_text(f"# {SCRIPT}")
    errors = {"structured": {"all": 0.01}, "closure": {"all": 0.02}, "direct": {"all": 0.001}}
    (run / "metrics.json").write_text(json.dumps({"error": errors, "gain": {"all": 0.5}}))
    report([str(run)])
    page = (run / "report.html").read_text("utf-8")
    assert (
        "made things worse" in page and "direct solve did better: 1.00e-03 against 2.00e-02" in page
    )
    assert "<script" not in page and "data:image/png" in page


@pytest.mark.parametrize("damaged", ["other.json", "metrics.json", "study.json"])
def test_a_folder_without_results_is_refused(tmp_path, damaged):
    (tmp_path / damaged).write_text("[")
    with pytest.raises(InputError):
        report([str(tmp_path)])
