"""A seeded sample of the generated cases. `--generated` says how many."""

import pytest

from tests.generated.cases import LIMITS, OPTIONS, TERMS, draw_case
from tests.generated.designs import DESIGNS
from tests.generated.models import MODELS
from tests.generated.supervising import run_apart


def pytest_generate_tests(metafunc):
    if "number" in metafunc.fixturenames:
        metafunc.parametrize("number", range(metafunc.config.option.generated))


@pytest.mark.slow
@pytest.mark.extended
def test_a_generated_case_holds(number):
    if (report := run_apart(number)) is not None:
        pytest.fail(report, pytrace=False)


def test_every_entry_is_drawn():
    cases = [draw_case(number) for number in range(3000)]
    assert {case.design for case in cases} == set(DESIGNS)
    assert {case.model for case in cases} == set(MODELS)
    assert {case.terms for case in cases} == set(TERMS)
    assert {name for case in cases for name in case.options} == set(OPTIONS)
    for reason, applies in LIMITS.items():  # the rarest are one case in thousands
        assert any(applies(draw_case(number)) for number in range(100_000)), reason
