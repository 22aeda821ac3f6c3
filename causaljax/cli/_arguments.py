"""The command's arguments. This imports nothing slow, so that --help answers at once."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from causaljax._errors import DataError, check_choice
from causaljax._source import VERSION

STUDY_METHODS = ("logistic", "cbps", "cbps_higher", "bcart", "liu", "integrated", "model_average")
METHODS = {
    "logistic": ("GLM", {}),
    "probit": ("GLM", {"link": "probit"}),
    "cloglog": ("GLM", {"link": "cloglog"}),
    "cbps": ("CBPS", {}),
    "cbps_twostep": ("CBPS", {"method": "twostep"}),
    "cbps_cue": ("CBPS", {"method": "cue"}),
    "bcart": ("BoostedCART", {}),
    "liu": ("Semiparametric", {}),
    "integrated": ("Integrated", {}),
    "model_average": ("ModelAverage", {}),
    "crossfit": ("CrossFit", {}),
    "minimax": ("Minimax", {}),
    "entropy": ("EntropyBalance", {}),
    "ipt": ("IPT", {}),
}
_ANALYSES = {
    "estimate": "Estimate an effect from a data file.",
    "arm-means": "Compare two or more arms.",
    "subgroups": "Estimate an effect within each subgroup.",
    "marginal-model": "Fit a marginal model for arms, a dose, or treatments over time.",
    "survival": "Compare the arms' times to an event.",
    "per-protocol": "Compare treatment strategies, from one row a person and period.",
    "incremental": "Estimate the effect of multiplying everyone's odds of treatment.",
}
_OF_MEANS = ("estimate", "arm-means", "subgroups")
_OF_ARMS = (*_OF_MEANS, "survival")
_OF_OUTCOMES = (*_OF_MEANS, "marginal-model", "incremental")
_OF_MATCHES = ("estimate", "subgroups", "survival")
_OVER_TIME = ("survival", "per-protocol")
# The analyses that have a flag, unless all do.
_ONLY = {
    **dict.fromkeys(("--outcome", "--family"), _OF_OUTCOMES),
    **dict.fromkeys(("--trim", "--estimand", "--estimator"), _OF_ARMS),
    "--scale": (*_OF_ARMS, "per-protocol"),
    "--frequency": (*_OF_OUTCOMES, "survival"),
    "--treated": (*_OF_ARMS, "incremental"),
    "--exposure": (*_OF_MEANS, "marginal-model"),
    "--cap": (*_OF_ARMS, "marginal-model", "per-protocol"),
    "--outcome-model": (*_OF_ARMS, "incremental"),
    **dict.fromkeys(("--matches", "--no-replace", "--caliper", "--exact"), _OF_MATCHES),
    "--e-value": ("estimate", "arm-means", *_OVER_TIME),
    "--odds": ("incremental",),
    "--gamma": ("estimate",),
    **dict.fromkeys(("--time", "--entry"), ("survival",)),
    **dict.fromkeys(("--event", "--cause", "--censored", "--id", "--at", "--quantile"), _OVER_TIME),
    **dict.fromkeys(
        ("--period", "--strategy", "--grace", "--excused", "--natural-course"), ("per-protocol",)
    ),
    **dict.fromkeys(("--step", "--dropout", "--model", "--regime"), ("marginal-model",)),
    "--target": ("estimate", "subgroups"),
    "--by": ("subgroups",),
}
_FILES = "CSV, TSV, Parquet, Excel, Stata, SAS or SPSS"
_TERMS = "column names, or one quoted formula (which is code)"
_CANDIDATE = "one model for integrated or model_average; repeat it"
_ESTIMANDS = "ATE (default), ATT, ATC, ATO, ATM or ATEN"
_ESTIMATORS = (
    "ipw, horvitz_thompson, aipw, tmle, bang_robins, g_computation, subclassification or matching"
)
_SCALES = "difference (default), log_risk_ratio, log_odds_ratio or log_rate_ratio"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"causaljax: error: {message} (see {self.prog} --help)\n")


def _one_of(choices: Any) -> Any:
    def checked(value: str) -> str:
        try:
            check_choice("it", value, choices)
        except DataError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return value

    return checked


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="causaljax", description="Propensity scores and causal effects.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"causaljax {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    purposes = {
        "simulate": "Run the simulation study of Orihara (arXiv:2206.05640).",
        "plasmode": "Find which methods do best on data like yours, in which the truth is known.",
        **_ANALYSES,
    }
    for name, purpose in purposes.items():
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == "simulate":
            _simulate(own)
        elif name == "plasmode":
            _plasmode(own)
        else:
            _analysis(own, name)
    return parser


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--n", type=int, nargs="+", default=[800, 1600], help="sample sizes (default: 800 1600)")
    add("--replicates", type=int, default=500, help="of each size (default: 500)")
    add(
        "--methods",
        nargs="+",
        type=_one_of((*STUDY_METHODS, "crossfit", "minimax", "all")),
        default=list(STUDY_METHODS),
        metavar="METHOD",
        help=f"any of the paper's {', '.join(STUDY_METHODS)} (the default), crossfit and "
        "minimax; or all",
    )
    _running(add)


def _plasmode(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help=_FILES)
    add("--treatment", required=True, metavar="COLUMN")
    add("--outcome", required=True, metavar="COLUMN")
    add("--covariates", required=True, action="extend", nargs="+", metavar="TERMS", help=_TERMS)
    add("--treated", metavar="LEVEL", help="unless the treatment is 0/1, yes/no or true/false")
    add("--missing", default="raise", help="raise (default), or drop the incomplete rows")
    _reading(add)

    add = parser.add_argument_group("the data that are drawn").add_argument
    add(
        "--generate",
        choices=("flexible", "regression"),
        default="flexible",
        help="by cross-fitted learners (default), or by regressions on the covariates' terms",
    )
    add("--effect", type=float, help="a constant one on the link's scale (default: the fitted one)")
    add("--family", default="auto", help="auto (default), gaussian, binomial or poisson")
    add("--n", type=int, nargs="+", help="sample sizes (default: that of the file)")
    add("--replicates", type=int, default=500, help="of each size (default: 500)")

    add = parser.add_argument_group("the analyses that are compared").add_argument
    add(
        "--methods",
        nargs="+",
        type=_one_of(METHODS),
        metavar="METHOD",
        help=f"any of {', '.join(METHODS)} (default: logistic, cbps, crossfit, and entropy "
        "if it serves the estimands)",
    )
    add("--candidate", action="append", nargs="+", metavar="TERMS", help=_CANDIDATE)
    add("--estimand", default=["ATE"], nargs="+", type=str.upper, help=_ESTIMANDS)
    add(
        "--estimator",
        nargs="+",
        help="for every method (default: ipw, or for crossfit aipw; and aipw for logistic)",
    )
    add("--scale", default="difference", help=_SCALES)
    add("--variance", default="auto", help="as for estimate, or none to skip the intervals")
    add("--draws", type=int, help="of the bootstrap, which bcart needs in each replicate")
    _running(parser.add_argument_group("running").add_argument)


def _reading(add: Any) -> None:
    add("--encoding", help="of a text file, such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", help="of an Excel workbook")


def _running(add: Any) -> None:
    add("--seed", type=int, default=0, help="default: 0")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="for tables, figures and checkpoints; a run there resumes",
    )
    add("--recompute", nargs="+", default=(), metavar="METHOD", help="in --out, from the start")
    add(
        "--device",
        choices=("auto", "cpu", "gpu"),
        default="auto",
        help="where the methods run (default: each where it is projected to finish sooner)",
    )
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")


def _analysis(parser: argparse.ArgumentParser, command: str) -> None:
    def group(title: str) -> Any:
        own = parser.add_argument_group(title)

        def add(flag: str, **options: Any) -> None:
            if command in _ONLY.get(flag, _ANALYSES):
                own.add_argument(flag, **options)
            else:
                parser.set_defaults(**{flag[2:].replace("-", "_"): None})

        return add

    parser.add_argument("file", type=Path, metavar="FILE", help=_FILES)
    add = group("columns")
    add("--treatment", required=command != "marginal-model", metavar="COLUMN")
    add(
        "--step",
        action="append",
        nargs="+",
        metavar=("TREATMENT", "TERMS"),
        help="one of the treatments over time, and its covariates; repeat it, in order",
    )
    add("--outcome", required=True, metavar="COLUMN")
    add("--time", required=True, metavar="COLUMN", help="to the event, or to the end of follow-up")
    add("--event", required=True, metavar="COLUMN", help="1 for an event, 0 for a censored row")
    add("--cause", nargs="+", metavar="VALUE", help="the event of interest; the others compete")
    add("--censored", nargs="+", metavar="VALUE", help="what marks no event (default: 0)")
    add("--entry", metavar="COLUMN", help="the time after which a row is at risk")
    add("--id", required=command == "per-protocol", metavar="COLUMN", help="the person")
    add("--period", required=True, metavar="COLUMN", help="numbered 0, 1, 2, and so on")
    add(
        "--strategy",
        required=True,
        action="extend",
        nargs="+",
        metavar="NAME=VALUE",
        help="the treatment that it prescribes, or a column that holds it, as in never=0",
    )
    for flag, metavar, meaning in (
        ("--grace", "NAME=PERIODS", "a strategy's grace period, as in soon=3"),
        ("--excused", "NAME=COLUMN", "the rows in which a strategy allows a deviation"),
    ):
        add(flag, action="extend", nargs="+", metavar=metavar, help=meaning)
    add("--natural-course", metavar="NAME", help="add the natural course, under this name")
    add("--by", required=True, metavar="COLUMN", help="whose levels are the subgroups")
    add("--covariates", action="extend", nargs="+", metavar="TERMS", help=_TERMS)
    add(
        "--treated",
        metavar="LEVEL",
        help="unless the treatment is 0/1, yes/no or true/false; among many arms, the ATT's",
    )
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--cluster", metavar="COLUMN")
    add("--strata", metavar="COLUMN", help="of a survey; clusters may be numbered within them")
    add("--frequency", metavar="COLUMN", help="how many identical rows each row stands for")
    add("--exposure", metavar="COLUMN", help="time at risk, which makes the means rates")
    add("--missing", default="raise", help="raise (default), or drop the incomplete rows")
    add(
        "--censoring",
        action="extend",
        nargs="+",
        metavar="TERMS",
        help="weight for missing outcomes, or for dropout over time, by a model with these terms",
    )
    add(
        "--dropout",
        action="append",
        nargs="+",
        metavar="TERMS",
        help="of the model of staying after a step; repeat it for each --step, in order",
    )
    add("--imputation", metavar="COLUMN", help="numbers stacked imputed data sets, to pool them")

    add = group("propensity score")
    add("--method", type=_one_of(METHODS), help=f"{', '.join(METHODS)} (default: logistic)")
    add("--candidate", action="append", nargs="+", metavar="TERMS", help=_CANDIDATE)
    add(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="of the method, such as dim=2; repeat it",
    )
    add("--propensity", metavar="COLUMN", help="scores from elsewhere, in place of a method")
    add("--trim", type=float, help="remove rows with a score outside [TRIM, 1 - TRIM] and refit")
    add("--ridge", type=float, help="a penalty on the slopes, for wide or separated data")
    add("--cap", type=float, metavar="QUANTILE", help="cap each arm's weights there, such as 0.99")

    add = group("effect")
    add("--estimand", default="ATE", type=str.upper, help=_ESTIMANDS)
    add(
        "--estimator",
        default="auto",
        help=("ipw, aipw or matching" if command == "survival" else _ESTIMATORS)
        + " (default: ipw, or for crossfit aipw)",
    )
    add(
        "--outcome-model",
        action="extend",
        nargs="+",
        metavar="TERMS",
        help="for aipw, tmle, bang_robins and g_computation (default: as the propensity model)",
    )
    add("--matches", type=int, help="for matching, the neighbours of each row (default: 1)")
    add("--no-replace", action="store_true", help="match without replacement, for the ATT or ATC")
    add("--caliper", type=float, help="for matching, in standard deviations of the logit")
    add("--exact", action="extend", nargs="+", metavar="COLUMN", help="in which matches must agree")
    add("--model", metavar="FORMULA", help="in the treatments (default: their main effects)")
    add(
        "--regime",
        action="append",
        nargs="+",
        metavar="COLUMN=VALUE",
        help="predict the mean outcome there; repeat it",
    )
    add("--at", type=float, nargs="+", metavar="TIME", help="for the risks and restricted means")
    add(
        "--quantile", type=float, nargs="+", metavar="RISK", help="such as 0.5, for the median time"
    )
    add("--e-value", action="store_true", help="the hidden confounding that would explain it away")
    add(
        "--odds",
        type=float,
        nargs="+",
        default=(0.25, 0.5, 1, 2, 4),
        help="the multipliers (default: 0.25 0.5 1 2 4)",
    )
    add(
        "--gamma", type=float, nargs="+", help="bound the effect under this much hidden confounding"
    )
    add("--target", default="population", help="population (default), or sample for these rows")
    add("--family", default="auto", help="auto (default), gaussian, binomial or poisson")
    add("--scale", default="difference", help=_SCALES)
    add(
        "--variance", default="auto", help="auto (default), sandwich, jackknife, bootstrap or fixed"
    )
    add("--level", type=float, default=0.95, help="default: 0.95")
    add("--draws", type=int, help="of the bootstrap")
    add("--seed", type=int, default=0, help="of the bootstrap and the folds (default: 0)")

    add = group("reading and writing")
    _reading(add)
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="write the tables, the plots and report.html here; NAME.html gets the report alone",
    )
