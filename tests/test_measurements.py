"""Fits to public measurements, against published figures and independent fits."""

import pytest

import pneusa
from benchmarks import coverage, experiments
from pneusa.data import Custom
from pneusa.models import Direct

pytestmark = pytest.mark.filterwarnings("ignore::pneusa.PneusaWarning")


@pytest.fixture
def folder(shared_data):
    return shared_data / "experiments"


def fit(settings, out=None):
    return pneusa.solve(Custom(**settings), Direct(), out=out, enable_progress_bar=False)


def test_fisher_kpp_has_its_published_score_and_learned_laws_a_better_one(folder, tmp_path):
    fit(experiments.scratch(folder, 10_000, tmp_path, laws=False), tmp_path / "plain")
    assert experiments.assay_score(tmp_path / "plain") == pytest.approx(787, rel=0.02)
    laws = fit(experiments.scratch(folder, 10_000, tmp_path, laws=True), tmp_path / "laws")
    assert experiments.assay_score(tmp_path / "laws") < 290
    assert laws.metrics["fit"]["effective_parameters"] < 15


def test_a_square_pulse_of_tritium_gives_the_constants_of_the_laplace_transform(folder):
    found = fit(experiments.tritium(folder)).metrics
    assert found["constants"] == pytest.approx(experiments.TRITIUM, rel=0.01)


def test_a_logger_gives_the_diffusivity_of_finite_volumes_with_wider_errors(folder):
    found, (kappa, error) = fit(experiments.streambed(folder, 0)).metrics, experiments.STREAMBED[0]
    assert found["constants"]["kappa"] == pytest.approx(kappa, rel=0.02)
    assert found["standard_errors"]["kappa"] > 1.5 * error


def test_the_coverage_benchmark_fits_its_own_exact_solution():
    found = fit(coverage.settings("ar1", 0)).metrics
    for name, truth in coverage.TRUTH.items():
        assert abs(found["constants"][name] - truth) < 3 * found["standard_errors"][name] < 0.05
