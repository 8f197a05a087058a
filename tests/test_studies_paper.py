"""The paper's studies: what their budgets cover, and all of them end to end at the tiny one."""

import re
from dataclasses import replace

import pytest

from pneusa import app, config
from pneusa.data import Burgers
from pneusa.studies.analyses import ANALYSES
from pneusa.studies.commands import report, study
from pneusa.studies.escaping import latex_text
from pneusa.studies.published import published_values
from pneusa.studies.results import read_results
from pneusa.studies.spec import read_study
from pneusa.studies.store import read_metrics
from pneusa.studies.sweep import expand
from pneusa.studies.tables import declared_tables

# The tiny grids are under-resolved, and say so.
pytestmark = pytest.mark.filterwarnings("ignore::pneusa.errors.PneusaWarning")


def planned(name, budget, group):
    cells = expand(read_study(config.find(f"studies/{name}")), budget)
    return [cell for cell in cells if cell.group == group and not cell.left_out_by]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    pytest.importorskip("torchdyn")
    root = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PNEUSA_CACHE", str(tmp_path_factory.mktemp("cache")))
        for name, out in [("paper", root), ("kg_full_protocol", root / "kg_full_protocol")]:
            flags = ["--out", str(out), "--budget", "tiny", "--jobs", "0"]
            assert study(["--config", f"studies/{name}", *flags]) == 0
    return root


@pytest.fixture(scope="module")
def tables(root):
    studies = [read_results(path.parent) for path in root.glob("*/study.json")]
    found = [table for results in studies for table in declared_tables(results)]
    found += [ANALYSES[name](results) for results in studies for name in results.analyses]
    return {table.name: table for table in found}


def test_every_packaged_study_ran(root):
    packaged = {path.stem for path in config.find("studies/paper").parent.glob("*.yaml")}
    assert {path.parent.name for path in root.glob("*/results.csv")} == packaged - {"paper"}


def test_every_published_number_has_its_place(tables):
    shown = {
        (name, *place) for name, t in tables.items() for place, e in t.entries.items() if e.paper
    }
    assert set(published_values()) <= shown


def test_tiny_runs_fill_the_tables_but_never_pass_for_the_protocol(tables):
    for name, table in tables.items():
        verdicts = {entry.verdict for entry in table.entries.values()}
        if name != "spectral_broadening":
            allowed = {"reduced run", "left out", "undefined", "target met", "target missed"}
            assert verdicts <= allowed, name
            assert verdicts != {"left out"}, name


def test_what_a_budget_leaves_out_says_so(tables):
    assert tables["kg_sine_mixtures"].entries["5", "our_train"].verdict == "left out"


def test_spectral_broadening_matches_the_paper(tables):
    compared = [entry for entry in tables["spectral_broadening"].entries.values() if entry.paper]
    assert len(compared) == 5
    for entry in compared:
        assert entry.ours.mean == pytest.approx(entry.paper.mean, abs=0.1)


def test_the_whole_paper_is_one_self_contained_page(root, tables):
    assert report([str(root)]) == 0
    page = (root / "report.html").read_text("utf-8")
    assert page.count('class="comparison"') == len(tables) == len(list(root.glob("tables/*.tex")))
    assert "Where a closure helps" in page
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.+?)"', page)
    )


@pytest.mark.parametrize(
    ("name", "group", "full", "reduced"),
    [
        ("burgers_families", "our_closure", 24 * 3, 24),
        ("kg_families", "our_closure", 48 * 5, 48),
        ("kg_regime", "screening", 21, 21),
    ],
)
def test_budgets_cover_every_configuration(name, group, full, reduced):
    assert len(planned(name, "full", group)) == full
    assert len({cell.key for cell in planned(name, "reduced", group)}) == reduced


@pytest.mark.parametrize(
    ("name", "group"),
    [
        ("main_table", "burgers_structured"),
        ("main_table", "kg_structured"),
        ("main_table", "wave_structured"),
        ("burgers_windows", "burgers_structured"),
        ("kg_regime", "structured"),
        ("wave_localisation", "structured"),
    ],
)
def test_deterministic_rows_stay_at_full_size(name, group):
    assert planned(name, "reduced", group) == planned(name, "full", group) != []


@pytest.mark.parametrize(
    ("name", "budget", "group", "count"),
    [
        ("main_table", "symmetric", "burgers_closure", 1),
        ("main_table", "symmetric", "burgers_neusa", 1),
        ("main_table", "symmetric", "wave_closure", 1),
        ("main_table", "symmetric", "wave_neusa", 1),
        ("kg_regime", "cpu", "screening", 6),
        ("wave_epsilon", "cpu", "wave_closure", 1),
        ("wave_epsilon", "cpu", "wave_closure_weak", 1),
        ("wave_localisation", "cpu", "paper_closure", 3),
        ("burgers_windows", "cpu", "neusa_control", 1),
        ("kg_families", "cpu", "paper_closure", 4),
        ("kg_sine_mixtures", "cpu", "paper_closure", 3),
        ("burgers_families", "cpu", "paper_closure", 3),
    ],
)
def test_a_judged_budget_keeps_the_training(name, budget, group, count):
    assert budget in read_study(config.find(f"studies/{name}")).smaller_domain
    cells, whole = planned(name, budget, group), {c.name: c for c in planned(name, "full", group)}
    assert len(cells) == count
    for cell in cells:
        full = whole[cell.name]
        changed = {key for key, value in cell.settings.items() if full.settings.get(key) != value}
        assert cell.config == full.config
        assert changed <= {
            *("data.domain", "data.points", "data.background_modes"),
            *("trainer.limit_val_batches", "trainer.log_every_n_steps", "model.memory_budget"),
        }


def test_the_cpu_budget_takes_the_papers_weights():
    for cell in planned("kg_regime", "cpu", "screening"):
        printed = published_values()["kg_regime_gain", str(cell.labels["m_c"]), "epsilon"]
        assert cell.settings["model.epsilon"] == printed.mean


def test_the_packaged_studies_need_no_unicode_in_latex():
    for path in config.find("studies/paper").parent.glob("*.yaml"):
        assert latex_text(path.read_text("utf-8")).isascii(), path.name


def test_the_cpu_budget_keeps_the_spacings_of_the_burgers_families():
    [cell, *_] = planned("burgers_families", "cpu", "paper_closure")
    settings = {key[5:]: value for key, value in cell.settings.items() if key.startswith("data.")}
    for axis in Burgers(**settings).problem.axes:
        assert axis.spacing == pytest.approx(4 / 201)
        assert settings["background_modes"] / axis.points == pytest.approx(51 / 201)


def test_the_coordinate_networks_get_equal_training_and_no_verdict():
    cells = planned("coordinate_baselines", "cpu", "klein_gordon")
    assert len(cells) == 4
    names = "grid_points", "residual_points", "initial_points", "boundary_points"
    assert len({tuple(c.merged["model"]["init_args"][n] for n in names) for c in cells}) == 1
    assert {cell.merged["trainer"]["max_steps"] for cell in cells} == {10_000}
    assert not read_study(config.find("studies/coordinate_baselines")).smaller_domain


def test_the_whole_paper_has_the_cpu_budget(tmp_path, capsys):
    flags = ["--budget", "cpu", "--out", str(tmp_path), "--dry-run"]
    assert study(["--config", "studies/paper", *flags]) == 0
    assert "burgers_families, cpu budget: 3 of 3 cells" in capsys.readouterr().out


def test_the_symmetric_budget_is_judged_and_shares_its_cells():
    assert read_study(config.find("studies/burgers_windows")).smaller_domain >= {"symmetric"}
    assert not planned("burgers_windows", "symmetric", "neusa_control")
    first, second = (
        planned(name, "symmetric", "burgers_neusa")[0] for name in ("main_table", "burgers_windows")
    )
    assert first.key == second.key


# The errors to which test_paper.py holds the whole domains.
@pytest.mark.parametrize(
    ("task", "end", "background", "structured"),
    [("burgers", 1, 0.0666, 0.0025), ("wave", 2, 0.0223, 0.0065)],
)
def test_the_smaller_domains_keep_the_errors(tmp_path, task, end, background, structured):
    [cell] = planned("main_table", "symmetric", f"{task}_rk4")
    app.run(replace(cell, settings=cell.settings | {"data.t_end": end}).arguments(tmp_path / "run"))
    metrics = read_metrics(tmp_path / "run")
    assert metrics["error.background.train"] == pytest.approx(background, rel=0.05)
    assert metrics["error.structured.train"] == pytest.approx(structured, rel=0.05)
