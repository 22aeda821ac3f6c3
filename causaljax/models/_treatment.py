"""What the pipeline and the results ask of a treatment model. Each answers for itself."""

import abc
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

from jax import Array

from causaljax._errors import DataError
from causaljax.core import Estimand, Status, check_many_estimand, has_jumps
from causaljax.models._data import Data, Evidence, Matrices, first_columns, first_rows
from causaljax.models._failures import separating_columns
from causaljax.models._model import Model
from causaljax.models._specification import Specification
from causaljax.models._terms import Design, Terms


class TreatmentModel(Specification, abc.ABC):
    """The first stage: what weights each row, by how likely the treatment that it received was.

    A fit is a NamedTuple with a `status`, and with what the summaries for its kind of treatment
    read: `logit` for arms, as (arms, n) if there are more than two, or `log_density` for a dose.
    """

    @property
    def _costly(self) -> bool:
        """Whether a fit takes hundreds of logistic fits."""
        return False

    @property
    def _known(self) -> bool:
        """Whether nothing is estimated, so that nothing can be refitted."""
        return False

    @property
    def _cross_fitted(self) -> bool:
        """Whether `_learn` fits it first, and every variance holds it."""
        return False

    @property
    def _balances(self) -> bool:
        """Whether it is fitted for balance."""
        return False

    @property
    def _has_factor(self) -> bool:
        """Whether its weights are the scores' times the fit's `factor`."""
        return False

    @property
    @abc.abstractmethod
    def _label(self) -> str:
        """The method's name in a summary."""

    @property
    @abc.abstractmethod
    def _designs(self) -> tuple[Design, ...]:
        """The matrices that the fit needs, the model's own first."""

    @property
    def _own_designs(self) -> tuple[Design, ...]:
        """The matrices that the score is a function of."""
        return self._designs[:1]

    @abc.abstractmethod
    def _fit(self, data: Data, fits: dict["TreatmentModel", Any]) -> Any:
        """`fits` is for `_fit_once` of any models that this one is made of."""

    @abc.abstractmethod
    def _failure(self, fit: Any, evidence: Evidence) -> str:
        """Why the fit's status is not OK, and the cure."""

    def _remark(self, fit: Any, independent: bool) -> str:
        """What a summary adds to the label. Rows are `independent` without weights or clusters."""
        return ""

    def _advice(self, fit: Any) -> str | None:
        """A warning about a fit that succeeded."""
        return None

    def _fit_once(self, data: Data, fits: dict["TreatmentModel", Any]) -> Any:
        """The fit, reusing and adding to `fits`: the compiler does not merge equal solves."""
        if self not in fits:
            fits[self] = self._fit(data, fits)
        return fits[self]

    @property
    def _held(self) -> "TreatmentModel":
        """What is left to compile once the cross-fitting is done."""
        return self

    def _unpadded(self, fit: Any, data: Data) -> Any:
        """A fit to the padded `data`, as that of the data itself."""
        width = data.matrices[self._designs[0].key].shape[1]
        return first_columns(first_rows(fit, len(data.t)), width)

    @property
    def _exact_designs(self) -> tuple[Design, ...]:
        """Those whose number of columns matters, so that columns of zeros may not pad them."""
        return ()

    @property
    def _stepwise(self) -> str | None:
        """What, if anything, leaves the fit without a derivative."""
        return None

    @property
    def _sandwich_holds(self) -> bool:
        """Whether the derivative, where there is one, gives a valid variance."""
        return True

    @property
    def _prefers_bootstrap(self) -> bool:
        """Whether the bootstrap covers better than a sandwich that is valid in the limit."""
        return False

    @property
    def _has_user_code(self) -> bool:
        """If so, two equal specifications may still be different programs."""
        return False


class ScoreModel(TreatmentModel, Model):
    """A model of a binary treatment, whose `fit` is its array function."""

    smooth = True
    _figures: ClassVar[tuple[str, ...]] = ()  # its own plots, as in `PropensityFit.plot_path`
    _cure: ClassVar[str] = ""  # for a fit that fails without separation
    _sets_rows_aside: ClassVar[bool] = False  # those that its own terms predict perfectly

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> Any:
        return self.fit(self._x(data.matrices, self._designs), data.t, data.weights)

    def _predict(self, fit: Any, matrices: Matrices) -> Array:
        return self.predict(fit, self._x(matrices, self._own_designs))

    def _x(self, matrices: Matrices, designs: Sequence[Design]) -> Any:
        xs = tuple(matrices[design.key] for design in designs)
        return xs[0] if len(xs) == 1 else xs

    @property
    def _covariates(self) -> tuple[Terms, ...]:
        """The default terms of an outcome model."""
        return tuple(terms for design in self._own_designs for terms in design.terms)

    @property
    def _tilt(self) -> Estimand | None:
        """The estimand that the fit balances for, if it does."""
        return getattr(self, "balance_for", None)

    @property
    def _stepwise(self) -> str | None:
        if not self.smooth:
            return self._label
        return "a tilt with jumps" if has_jumps(self._tilt) else None

    @property
    def _has_user_code(self) -> bool:
        return callable(self._tilt) or not type(self).__module__.startswith("causaljax.")

    def _for_estimand(self, estimand: Estimand) -> Self:
        """The model with `balance_for=None` filled in. Equal results share one fit."""
        if getattr(self, "balance_for", "") is None:
            return replace(self, balance_for=estimand)  # type: ignore[type-var]
        return self

    def _for_arms(self, arms: int, estimand: Estimand) -> TreatmentModel:
        if arms == 2:
            return self._for_estimand(estimand)
        check_many_estimand(estimand)
        return self._for_many(arms, estimand)

    def _for_many(self, arms: int, estimand: Estimand) -> TreatmentModel:
        """The same terms as a model of more than two arms."""
        raise DataError(
            f"{self._label} is a model for two arms, and there are {arms}. Use GLM with the logit "
            "link, exact CBPS, BoostedCART, CrossFit, EntropyBalance or IPT."
        )

    def _for_censoring(self) -> "ScoreModel":
        """The same terms as a model of the outcome being observed."""
        return self._for_estimand("ATE")

    def _for_dose(self) -> TreatmentModel:
        """The same terms as a model of a continuous treatment."""
        raise DataError(
            f"{self!r} is a model for a binary treatment. For a continuous one, use GLM(terms), "
            "or Integrated or ModelAverage of such candidates."
        )

    def _coef_labels(self, names: list[str], fit: Any) -> tuple[list[str] | None, list[str] | None]:
        """The rows of `coef`, from the names of its own design; and its columns, if it has any."""
        return names, None

    def _failure(self, fit: Any, evidence: Evidence) -> str:
        status = Status(int(fit.status))
        lead = f"The {self._label} fit has no solution: {status.message}."
        own = self._own_designs if self._sets_rows_aside else ()
        if levels := evidence.one_sided(d for d in self._designs if d not in own):
            return (
                f"{lead} {'; '.join(levels[:5])}, which is separation. Merge such a level with "
                "another, or remove its rows."
            )
        if status in (Status.SEPARATION, Status.UNREACHABLE_BALANCE):
            alone = separating_columns(self._designs[-1], evidence)
            return f"{lead} {alone or self._separation(fit, evidence)}"
        return f"The {self._label} fit failed: {status.message}. Try a simpler model. {self._cure}"

    def _separation(self, fit: Any, evidence: Evidence) -> str:
        """Where the separation lies, when no single column shows it."""
        return "There is separation, or the model is too flexible. Simplify it, or set ridge."


class Candidate(ScoreModel):
    """A model with one design and a count of its parameters, which an ensemble can hold."""

    @property
    def _by_likelihood(self) -> bool:
        """Whether the fit maximises the plain likelihood, as an information criterion needs."""
        return True

    @property
    def _glm_link(self) -> str | None:
        """The link of a plain GLM. Such candidates are fitted in one loop."""
        return None
