"""Random problems with known solutions: no large error is unannounced, in any units."""

import pytest

from tests.manufactured import MODELS, attempt, manufacture, outcome


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", [0, 3, 9, 11, 16, 22, 25, 472])
def test_a_manufactured_problem_is_solved_without_a_warning(seed, model):
    verdict, details = outcome(seed, model)
    assert verdict in ("accurate", "estimated"), details


@pytest.mark.parametrize("seed", [3, 12, 16, 24])
def test_units_change_neither_the_error_nor_the_steps(seed):
    (error, metrics), (plain_error, plain) = (
        attempt(manufacture(seed, scaled=scaled), "direct", precision="64-true")
        for scaled in (True, False)
    )
    assert manufacture(seed).units != manufacture(seed, scaled=False).units
    assert 0.5 < (error + 1e-9) / (plain_error + 1e-9) < 2
    assert metrics["integrator"]["steps"] == pytest.approx(plain["integrator"]["steps"], rel=0.2)
