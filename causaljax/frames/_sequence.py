"""Which columns the models of a sequence of treatments may use."""

from collections.abc import Collection, Sequence
from typing import Any

from causaljax._errors import DataError, listing
from causaljax.formulas import Design
from causaljax.frames._design import variables
from causaljax.models import TreatmentModel


def check_order(
    treatments: list[Any], models: Sequence[TreatmentModel], shape: Design, columns: Collection[Any]
) -> str | None:
    """Refuse a step's model that uses a later treatment.

    Returns a warning if the marginal model, whose design is `shape`, uses a later covariate.
    """
    used = [{name for d in model._designs for name in variables(d, columns)} for model in models]
    for k, (name, own) in enumerate(zip(treatments, used, strict=True)):
        if name in treatments[:k]:
            raise DataError(f"The treatment {name!r} is listed twice.")
        if later := [other for other in treatments[k:] if other in own]:
            which = "itself" if later == [name] else f"the later treatment {later[-1]!r}"
            raise DataError(
                f"The model of the treatment {name!r} uses {which}. It may use only what was known "
                "before, and the treatments go in order of time."
            )
    terms = variables(shape, columns)
    if not set(terms) & set(treatments):
        raise DataError(f"model has no treatment. Use {listing(treatments)} in it.")
    late = [n for n in terms if n not in (*treatments, *used[0]) and any(n in own for own in used)]
    if not late:
        return None
    return (
        f"model uses {listing(late)}, which only a later step's model has. If treatment can change "
        "it, the coefficients are not effects: keep to baseline covariates."
    )
