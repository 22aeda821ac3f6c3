"""Each kind of analysis: how to call its function, its study and its command."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import causaljax as cj

TIME, ODDS, LAST_PERIOD = 1.0, [0.5, 2], 2
MEANS = ("continuous", "continuous", "binary", "rare", "count")
SURVEY = {"variance", "weights", "cluster", "strata", "missing", "level", "censoring"}
OF_MEANS = SURVEY | {"frequency", "estimand", "estimator", "trim", "cap", "exposure", "scale"}
OF_SURVIVAL = OF_MEANS - {"exposure"}
OF_MARGINAL = SURVEY | {"frequency", "cap", "exposure"}
ANY_ESTIMATOR = ("ipw", "horvitz_thompson", "aipw", "tmle", "g_computation")
OF_TWO_ARMS = (*ANY_ESTIMATOR, "bang_robins", "subclassification", "matching", "pairs")


@dataclass(frozen=True, kw_only=True)
class Design:
    """`analyse(call, analysis)` returns a result, and `read(call, result)` its estimates.

    Those are in the order of the cells of a study that has the arguments `study`. `options` and
    `estimators` are those that the manual allows it. With `scales_later`, the function itself takes
    no scale, and its contrasts do.
    """

    analyse: Callable
    read: Callable
    command: tuple[str, ...]
    options: set[str]
    study: dict = field(default_factory=dict)
    treatment: str = "binary"
    outcomes: tuple[str, ...] = MEANS
    estimators: tuple[str, ...] = ("ipw",)
    scales_later: bool = False


def _of_outcome(function, *more):
    def analyse(call, analysis):
        return function(call.data, call.name("t"), call.name("y"), analysis, *more)

    return analyse


def _subgroups(call, analysis):
    return cj.subgroups(call.data, call.name("t"), call.name("y"), analysis, call.name("g"))


def _marginal(call, analysis):
    treatments = [call.name("t0"), call.name("t")] if call.in_steps else call.name("t")
    return cj.marginal_model(call.data, treatments, call.name("y"), analysis)


def _each(call, result):
    return [result[label] for label in result.estimate.index]


def _pairs(call):
    return [(b, a) for a, b in itertools.combinations(call.arms, 2)]


def _contrasts(call, result):
    return [result.contrast(*pair, call.scale) for pair in _pairs(call)]


def _curves(call, result, pairs, time):
    numbers = []
    for pair in pairs:
        numbers += [
            result.risk(time).contrast(*pair, call.scale),
            result.rmst(time).contrast(*pair),
        ]
        if call.case.estimator != "aipw":
            numbers.append(result.log_hazard_ratio(*pair))
    return numbers


def _survival(event="died", treatment="binary", entry=None, cause=None):
    def analyse(call, analysis):
        columns = map(call.name, ("t", "y", event))
        return cj.survival(call.data, *columns, analysis, cause=cause, entry=call.name(entry))

    flags = ["--entry", entry] * bool(entry) + ["--cause", str(cause)] * bool(cause)
    estimators = ("ipw", *["aipw"] * (not entry), *["matching", "pairs"] * (treatment == "binary"))
    return Design(
        analyse=analyse,
        read=lambda call, result: _curves(call, result, _pairs(call), call.time),
        command=("survival", "--time", "y", "--event", event, "--at", str(TIME), *flags),
        options=OF_SURVIVAL - ({"censoring"} if entry else set()),
        study={"event": event, "times": TIME, "entry": entry, "cause": cause},
        treatment=treatment,
        outcomes=("time",),
        estimators=estimators,
        scales_later=True,
    )


def _per_protocol(strategy, *flags):
    """Compare never treating with a strategy of treating, which the `flags` describe."""

    def analyse(call, analysis):
        columns = map(call.name, ("id", "period", "t", "y"))
        excused = strategy.excused and call.name(strategy.excused)
        strategies = {"never": 0, "treat": replace(strategy, excused=excused)}
        return cj.per_protocol(call.data, *columns, analysis, strategies)

    def read(call, result):
        return _curves(
            call, result, [("treat", "never")], LAST_PERIOD + call.data[call.name("period")].min()
        )

    return Design(
        analyse=analyse,
        read=read,
        command=(
            *("per-protocol", "--id", "id", "--period", "period", "--event", "y"),
            *("--at", str(LAST_PERIOD), "--strategy", "never=0", "treat=1", *flags),
        ),
        options=SURVEY | {"cap", "scale"},
        study={
            "id": "id",
            "period": "period",
            "strategies": {"never": 0, "treat": strategy},
            "times": LAST_PERIOD,
        },
        treatment="periods",
        outcomes=("binary",),
        scales_later=True,
    )


DESIGNS = {
    "effect": Design(
        analyse=_of_outcome(cj.estimate),
        read=lambda call, result: [result],
        command=("estimate", "--outcome", "y"),
        options=OF_MEANS | {"target"},
        estimators=OF_TWO_ARMS,
    ),
    "subgroups": Design(
        analyse=_subgroups,
        read=_each,
        command=("subgroups", "--outcome", "y", "--by", "g"),
        options=OF_MEANS | {"target"},
        study={"by": "g"},
        estimators=OF_TWO_ARMS,
    ),
    "arms": Design(
        analyse=_of_outcome(cj.arm_means),
        read=_contrasts,
        command=("arm-means", "--outcome", "y"),
        options=OF_MEANS,
        treatment="arms",
        estimators=ANY_ESTIMATOR,
        scales_later=True,
    ),
    "survival": _survival(),
    "survival of three arms": _survival(treatment="arms"),
    "competing events": _survival(event="of", cause=1),
    "delayed entry": _survival(entry="in"),
    "marginal model": Design(
        analyse=_marginal,
        read=_each,
        command=("marginal-model", "--outcome", "y"),
        options=OF_MARGINAL,
        study={"model": "t"},
    ),
    "dose": Design(
        analyse=_marginal,
        read=_each,
        command=("marginal-model", "--outcome", "y"),
        options=OF_MARGINAL,
        study={"model": "t"},
        treatment="dose",
    ),
    "sequence": Design(
        analyse=_marginal,
        read=_each,
        command=(),
        options=OF_MARGINAL,
        study={"treatment": ["t0", "t"]},
    ),
    "incremental": Design(
        analyse=_of_outcome(cj.incremental, ODDS),
        read=_each,
        command=("incremental", "--outcome", "y", "--odds", *map(str, ODDS)),
        options=SURVEY | {"frequency"},
        study={"odds": ODDS},
        estimators=(),
    ),
    "per protocol": _per_protocol(cj.Strategy(1)),
    "grace period": _per_protocol(
        cj.Strategy(1, grace=1, excused="g"), "--grace", "treat=1", "--excused", "treat=g"
    ),
}
