"""Drawing a case from its number, and saying whether the manual allows it."""

import random
from dataclasses import dataclass

from tests.generated.designs import DESIGNS, OF_TWO_ARMS
from tests.generated.models import MODELS
from tests.generated.tables import Shape

# How often each option is given, and its values. "pairs" is matching without replacement.
OPTIONS = {
    "estimand": (0.5, ["ATT", "ATT", "ATC", "ATO", "ATO", "ATM", "ATEN"]),
    "estimator": (0.75, ["aipw", "aipw", *OF_TWO_ARMS]),
    "variance": (0.65, ["sandwich", "sandwich", "fixed", "jackknife", "bootstrap"]),
    "weights": (0.3, ["w"]),
    "frequency": (0.3, ["k"]),
    "cluster": (0.3, ["few", "many"]),
    "strata": (0.3, ["stratum"]),
    "missing": (0.4, ["drop"]),
    "censoring": (0.2, [True]),
    "exposure": (0.1, ["years"]),
    "scale": (0.25, ["log_risk_ratio", "log_odds_ratio"]),
    "target": (0.1, ["sample"]),
    "trim": (0.12, [0.15]),
    "cap": (0.12, [0.95]),
    "level": (0.2, [0.8]),
}
# What a formula has beside the covariates' main effects.
TERMS = {
    "linear": "",
    "factor": " + C({f})",
    "interaction": " + C({f}) + {x0}:{x1}",
    "centred": " + I(center({x0}) * scale({x1}) ** 2)",
    "spline": " + bs({years}, df=4)",
}
SIZES = [(240, 2)] * 4 + [(400, 5)] * 2 + [(700, 12), (250, 60), (900, 80)]
MATCHING = ("matching", "pairs")
WITH_OUTCOME_MODEL = ("aipw", "tmle", "g_computation", "bang_robins")


@dataclass(frozen=True)
class Case:
    number: int
    design: str
    model: str
    terms: str
    shape: Shape
    options: dict

    @property
    def estimator(self):
        return self.options.get("estimator", "aipw" if self.of_model.has_folds else "ipw")

    @property
    def estimand(self):
        return self.options.get("estimand", "ATE")

    @property
    def variance(self):
        return self.options.get("variance", "auto")

    @property
    def of_design(self):
        return DESIGNS[self.design]

    @property
    def of_model(self):
        return MODELS[self.model]

    @property
    def is_smooth(self):
        return self.of_model.smooth and self.estimator != "subclassification"

    @property
    def is_of_marginal_model(self):
        return self.design in ("marginal model", "dose", "sequence")

    @property
    def is_by_period(self):
        return self.shape.treatment == "periods"

    @property
    def is_hard(self):
        """Whether its data are too thin to be sure of a fit, so that a refusal may be right."""
        rows = self.shape.rows / (2 if self.design == "subgroups" else 1)
        is_thin = rows < 40 * self.shape.width or self.shape.outcome == "rare"
        return is_thin or self.shape.rare_level or self.model == "semiparametric"

    def has(self, *names):
        return any(name in self.options for name in names)


# What the manual refuses: docs/methods.md, "What works with what", and the pages of the options.
LIMITS = {
    "an option that the function lacks": lambda c: not c.options.keys() <= c.of_design.options,
    "an estimator that the design lacks": lambda c: (
        c.has("estimator") and c.estimator not in c.of_design.estimators
    ),
    "a model for another kind of treatment": lambda c: (
        c.shape.treatment not in c.of_model.treatments
    ),
    "cross-fitting with no outcome model": lambda c: (
        c.of_model.has_folds and c.is_of_marginal_model
    ),
    "cross-fitting, and so AIPW, with delayed entry": lambda c: (
        c.design == "delayed entry" and c.estimator == "aipw"
    ),
    "minimax beyond one contrast by its own weights": lambda c: (
        c.model == "minimax"
        and (c.design not in ("effect", "subgroups") or c.estimator != "aipw" or c.has("cap"))
    ),
    "the ATC of three arms": lambda c: c.shape.treatment == "arms" and c.estimand == "ATC",
    "balancing weights for a tilt": lambda c: (
        c.of_model.only_weights
        and (c.estimand not in ("ATE", "ATT", "ATC") or c.design == "incremental")
    ),
    "an estimator that needs a plain score": lambda c: (
        c.estimator in ("bang_robins", "subclassification", *MATCHING)
        and (
            (c.has("censoring") and c.shape.outcome != "time")
            or (c.of_model.only_weights and c.estimand == "ATE")
        )
    ),
    "matching for a tilt": lambda c: (
        c.estimator in MATCHING and c.estimand not in ("ATE", "ATT", "ATC")
    ),
    "resampling of matches": lambda c: (
        c.estimator in MATCHING and c.variance in ("bootstrap", "jackknife")
    ),
    "matching on a score that needs the bootstrap": lambda c: (
        c.estimator == "matching" and c.of_model.resamples and c.variance == "auto"
    ),
    "pairs with a design of their own": lambda c: (
        c.estimator == "pairs" and (c.estimand == "ATE" or c.has("cluster", "strata", "frequency"))
    ),
    "a cap without weights to cap": lambda c: (
        c.has("cap") and c.estimator not in ("ipw", "horvitz_thompson", "aipw")
    ),
    "the sample's effect with no outcome model": lambda c: (
        c.has("target") and c.estimator not in WITH_OUTCOME_MODEL
    ),
    "a sandwich of what is not smooth": lambda c: (
        c.variance == "sandwich"
        and not (c.is_smooth or c.of_model.has_folds or c.estimator == "pairs")
    ),
    "a jackknife of rows, for what is not smooth": lambda c: (
        c.variance == "jackknife" and not (c.is_smooth or c.has("cluster") or c.is_by_period)
    ),
}


def refusal(case):
    """Return the reason why the manual refuses a case, or None if it allows it."""
    return next((reason for reason, applies in LIMITS.items() if applies(case)), None)


def draw_case(number):
    """Every seventh case is one that the manual refuses."""
    rng = random.Random(number)
    design = rng.choice([*DESIGNS, "effect", "effect", "effect"])
    while True:
        case = _any_case(number, design, rng)
        if (refusal(case) is None) != (number % 7 == 6):
            return case


def _any_case(number, design, rng):
    of_design = DESIGNS[design]
    (model,) = rng.choices(list(MODELS), [each.share for each in MODELS.values()])
    options = {
        name: rng.choice(values)
        for name, (share, values) in OPTIONS.items()
        if rng.random() < (share if name in of_design.options else 0.02)
    }
    outcome = rng.choice(of_design.outcomes)
    if outcome != "count":
        options.pop("exposure", None)
    if outcome in ("continuous", "count"):
        options.pop("scale", None)
    terms, (rows, width) = rng.choice(list(TERMS)), rng.choice(SIZES)
    if width > 5 and options.get("variance") == "jackknife":  # a refit for each row takes too long
        options["cluster"] = "few"
    shape = Shape(
        rows=rows * (3 if of_design.treatment == "periods" else 1),
        width=width,
        treatment=of_design.treatment,
        outcome=outcome,
        ties=rng.random() < 0.3,
        gaps="missing" in options,
        lost="censoring" in options and outcome != "time",
        zero_weights=rng.random() < 0.3,
        rare_level="C(" in TERMS[terms] and rng.random() < 0.35,
    )
    return Case(number, design, model, terms, shape, options)
