"""The report: one HTML file that needs nothing else, and its tables as files beside it."""

import base64
import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

from pneusa.errors import InputError
from pneusa.storage.atomic import write
from pneusa.storage.formats import METRICS
from pneusa.studies.analyses import ANALYSES
from pneusa.studies.charts import Picture, table_chart
from pneusa.studies.comparison import Comparison
from pneusa.studies.exports import as_csv, as_latex
from pneusa.studies.field_figures import field_pictures
from pneusa.studies.fit_comparison import compare_fits
from pneusa.studies.fit_summary import is_fit
from pneusa.studies.regime_figure import regime_figure
from pneusa.studies.results import COLLECTION, MANIFEST, Results, read_results
from pneusa.studies.run_summary import summarise_run
from pneusa.studies.tables import declared_tables
from pneusa.studies.training_curves import training_curves

# Each verdict's colour, and what it means.
VERDICTS = {
    "reproduced": ("good", "Full protocol; within 5%, or two of the paper's deviations."),
    "agrees on smaller domain": ("good", "Full training; within 5% or two deviations."),
    "same trend": ("good", "Full training on other random states; the same side of G = 1."),
    "target met": ("good", "Every run reaches the target, which for our closure is G ≥ 0.99."),
    "differs: lower": ("differs", "Full protocol; our value is below the paper's."),
    "differs: higher": ("differs", "Full protocol; our value is above the paper's."),
    "differs on smaller domain": ("differs", "Full training; beyond 5% and two deviations."),
    "other trend": ("differs", "Full training on other random states; another side of G = 1."),
    "target missed": ("bad", "At least one run is below the target."),
    "failed": ("bad", "The runs failed; the list of runs says why."),
    "reduced run": ("open", "Less than the full protocol. It neither confirms nor refutes."),
    "unfinished": ("open", "Some of the runs are missing."),
    "other hardware": ("plain", "Times from different machines aren't judged."),
    "undefined": ("plain", "Too few values, or values that vary only by rounding."),
    "left out": ("plain", "Not run at this budget."),
    "not run yet": ("plain", "Planned, but without a result so far."),
    "not measured": ("plain", "The runs don't report this quantity."),
}


@dataclass(frozen=True)
class Section:
    results: Results
    tables: list[Comparison]
    fields: list[Picture]
    training: Picture | None


def write_report(folders: Sequence[Path], page: Path) -> None:
    folders = list(dict.fromkeys(folder.resolve() for folder in folders))
    folder, environment = folders[0], _environment()
    runs = folders if folders[1:] or (folder / METRICS).is_file() else _fits_in(folder)
    if len(runs) == 1:
        run = summarise_run(runs[0])
        html = environment.get_template("run.html.jinja").render(title=runs[0].name, run=run)
        exported = {
            table.name: table for table in (*(run.fit.tables if run.fit else ()), run.table)
        }
    elif runs:
        groups = compare_fits(runs)
        template = environment.get_template("fits.html.jinja")
        html = template.render(title=f"{len(runs)} fits", groups=groups)
        exported = {table.name: table for group in groups for table in group.tables}
    else:
        title, about, studies = _find_studies(folder)
        shown: set[Path] = set()
        sections = [_section(results, shown) for results in studies]
        tables = [table for section in sections for table in section.tables]
        html = environment.get_template("studies.html.jinja").render(
            title=title,
            about=about,
            sections=sections,
            tally=Counter(e.verdict for t in tables for e in t.entries.values() if e.verdict),
            regime=regime_figure({table.name: table for table in tables if _cites_paper(table)}),
        )
        exported = {
            f"{section.results.name}-{table.name}" if len(sections) > 1 else table.name: table
            for section in sections
            for table in section.tables
        }
    write(page, html)
    for name, table in exported.items():
        write(page.parent / "tables" / f"{_file_name(name)}.csv", as_csv(table))
        write(page.parent / "tables" / f"{_file_name(name)}.tex", as_latex(table))


def _fits_in(folder: Path) -> list[Path]:
    """Unless it is a study, or holds any."""
    if (folder / MANIFEST).is_file() or any(folder.glob(f"*/{MANIFEST}")):
        return []
    return sorted(path.parent for path in folder.glob(f"*/{METRICS}") if is_fit(path.parent))


def _find_studies(folder: Path) -> tuple[str, str, list[Results]]:
    if (folder / MANIFEST).is_file():
        results = read_results(folder)
        return results.title, results.about, [results]
    found = sorted(path.parent for path in folder.glob(f"*/{MANIFEST}"))
    if not found:
        raise InputError(
            f"{folder} is neither a finished run, a study, nor a folder of fits or studies. "
            "Give the folder that `pneusa fit` or `pneusa study` printed."
        )
    try:
        collection = json.loads((folder / COLLECTION).read_bytes())
    except (OSError, ValueError):
        collection = {"title": folder.name, "about": "", "order": []}
    rank = {name: index for index, name in enumerate(collection["order"])}
    found.sort(key=lambda path: rank.get(path.name, len(rank)))
    return collection["title"], collection["about"], [read_results(path) for path in found]


def _section(results: Results, shown: set[Path]) -> Section:
    tables = declared_tables(results) + [ANALYSES[name](results) for name in results.analyses]
    fields = field_pictures(results.records, shown)
    return Section(results, tables, fields, training_curves(results.planned, shown))


def _cites_paper(table: Comparison) -> bool:
    return any(entry.paper for entry in table.entries.values())


def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["verdicts"] = VERDICTS
    environment.filters.update(
        csv_link=lambda table: _data_link("text/csv", as_csv(table)),
        latex_link=lambda table: _data_link("application/x-tex", as_latex(table)),
        chart=table_chart,
        file_name=_file_name,
        symbols=_with_subscripts,
    )
    return environment


def _with_subscripts(text: str) -> Markup:
    """Also keeps equations and intervals on one line."""
    unbroken = re.sub(r"(?<=[\[(]\d,) | (?== )|(?<= =) ", "&nbsp;", str(escape(text)))
    return Markup(re.sub(r"\b([msE])_(c|bg|str|cl)\b", r"\1<sub>\2</sub>", unbroken))


def _data_link(media_type: str, text: str) -> str:
    return f"data:{media_type};charset=utf-8;base64,{base64.b64encode(text.encode()).decode()}"


def _file_name(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name)[:120]
