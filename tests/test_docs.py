"""The manual: its reference is current, its examples run, and what it points to exists."""

import json
import re
from collections import Counter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
import xarray as xr

import pneusa
from docs import make_api
from pneusa.app.cli import main
from tests.runs import launch

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("docs/*.ipynb")]
PACKAGES = [pneusa, pneusa.models, pneusa.data, pneusa.networks, pneusa.callbacks]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def cells(notebook, kind):
    found = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in found if cell["cell_type"] == kind]


def text_of(page):
    if page.suffix == ".ipynb":
        return "\n\n".join(cells(page, "markdown"))
    return page.read_text(encoding="utf-8")


def prose_of(page):
    return re.sub(r"(?ms)^```.*?^```", "", text_of(page))


def examples(name, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text_of(ROOT / name))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    names = Counter(re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings)
    return {f"{name}-{i}" if i else name for name, count in names.items() for i in range(count)}


def run_code(blocks):
    names = {}
    with torch.random.fork_rng():
        exec("\n".join(blocks), names)  # noqa: S102
    plt.close("all")
    return names


def test_the_api_reference_is_current():
    assert text_of(make_api.PAGE) == make_api.page(), "Run `python -m docs.make_api`."


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.__name__)
def test_the_api_reference_says_what_each_public_name_is(package):
    sections = text_of(make_api.PAGE).split("\n## Package ")
    [section] = [text for text in sections if text.startswith(f"{package.__name__}\n")]
    described = re.findall(r"(?m)^### (\w+)\n\n[^|#\n]", section)
    assert set(described) == {n for n in package.__all__ if getattr(package, n) not in PACKAGES}


@each_page
def test_links_lead_to_files_and_headings(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub("`[^`\n]*`", "", prose_of(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


@each_page
def test_named_source_paths_exist(page):
    text = text_of(page)
    paths = re.findall(
        r"(?<![\w/.])(?:pneusa|callbacks|configs|benchmarks|tests|docs)/[\w/.*-]*", text
    )
    paths += re.findall(r"`([\w/]+\.py)`", text)
    patterns = {path.rstrip("./") for path in paths}
    assert not [p for p in patterns if not [*ROOT.glob(p), *ROOT.glob(f"pneusa/{p}")]]


@each_page
def test_a_name_that_links_to_a_source_file_is_defined_there(page):
    for name, path in re.findall(r"\[`(?:\w+\.)?(\w+)`\]\(([^)]+\.py)\)", text_of(page)):
        source = (page.parent / path).read_text(encoding="utf-8")
        assert name == "py" or re.search(rf"(?m)^\s*(def|class) {name}\b", source), name


def test_the_notebook_differentiates_and_learns_the_reaction():
    found = run_code(cells(ROOT / "docs/simulator.ipynb", "code"))
    assert found["d"].grad.item() == pytest.approx(found["difference"].item(), rel=1e-3)
    assert found["error"] < 0.03


def test_the_readmes_examples(tmp_path):
    (tmp_path / "config.yaml").write_text(examples("README.md", "yaml")[0])
    metrics = launch("test", tmp_path / "config.yaml", tmp_path / "run", "--model=Direct")
    assert metrics["estimated_error"] < 1e-3
    assert not metrics.get("warnings")
    assert run_code(examples("README.md", "python"))["nu"].grad < 0


def test_the_gallerys_fit_agrees_with_the_published_one(shared_data, monkeypatch):
    monkeypatch.chdir(shared_data / "experiments")
    with pytest.warns(UserWarning, match="still misses"):
        metrics = run_code(examples("docs/gallery.md", "python"))["result"].metrics
    for name, published in {"D": 684, "r": 0.0483}.items():
        assert abs(metrics["constants"][name] - published) < 2 * metrics["standard_errors"][name]


def test_the_heated_rod(tmp_path):
    [rod] = [text for text in examples("docs/equations.md", "yaml") if "class_path" in text]
    (tmp_path / "config.yaml").write_text(rod)
    metrics = launch("test", tmp_path / "config.yaml", tmp_path / "run")
    assert metrics["estimated_error"] < 1e-5
    assert not metrics.get("warnings")


def test_the_data_set_example_gives_each_state_its_viscosity(tmp_path):
    (tmp_path / "config.yaml").write_text(examples("docs/datasets.md", "yaml")[0])
    flags = [f"--out={tmp_path / 'run'}", "--data.train_states=3", "--save_figures=false"]
    assert main(["simulate", f"--config={tmp_path / 'config.yaml'}", *flags]) == 0
    data = xr.load_dataset(tmp_path / "run/solution.nc")
    assert dict(data.u.sizes) == {"sample": 3, "t": 51, "x": 128}
    assert len(set(data.nu.values)) == 3
