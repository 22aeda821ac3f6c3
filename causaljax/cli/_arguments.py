"""The command's arguments. This imports nothing slow, so that --help answers at once."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from causaljax import __version__
from causaljax._errors import DataError, check_choice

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
}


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
    parser.add_argument("--version", action="version", version=f"causaljax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose, add_arguments in (
        ("simulate", "Run the simulation study of Orihara (arXiv:2206.05640).", _simulate),
        ("estimate", "Estimate an effect from a data file.", _estimate),
    ):
        add_arguments(
            commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        )
    return parser


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--n", type=int, nargs="+", default=[800, 1600], help="sample sizes (default: 800 1600)")
    add("--replicates", type=int, default=500, help="of each size (default: 500)")
    add(
        "--methods",
        nargs="+",
        type=_one_of((*STUDY_METHODS, "crossfit", "all")),
        default=list(STUDY_METHODS),
        metavar="METHOD",
        help=f"any of the paper's {', '.join(STUDY_METHODS)} (the default), and crossfit; or all",
    )
    add("--seed", type=int, default=0, help="default: 0")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="for tables, figures and checkpoints; a run there resumes",
    )
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")


def _estimate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="CSV, TSV, Parquet, Excel, Stata, SAS or SPSS"
    )
    add = parser.add_argument_group("columns").add_argument
    add("--treatment", required=True, metavar="COLUMN")
    add("--outcome", required=True, metavar="COLUMN")
    add(
        "--covariates",
        action="extend",
        nargs="+",
        metavar="TERMS",
        help="column names, or one quoted formula (which is code)",
    )
    add("--treated", metavar="LEVEL", help="unless the treatment is 0/1, yes/no or true/false")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--cluster", metavar="COLUMN")
    add("--strata", metavar="COLUMN", help="of a survey; clusters may be numbered within them")
    add("--frequency", metavar="COLUMN", help="how many identical rows each row stands for")
    add("--exposure", metavar="COLUMN", help="time at risk, which makes the means rates")
    add("--missing", default="raise", help="raise (default), or drop the incomplete rows")

    add = parser.add_argument_group("propensity score").add_argument
    add("--method", type=_one_of(METHODS), help=f"{', '.join(METHODS)} (default: logistic)")
    add(
        "--candidate",
        action="append",
        nargs="+",
        metavar="TERMS",
        help="one model for integrated or model_average; repeat it",
    )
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

    add = parser.add_argument_group("effect").add_argument
    add(
        "--estimand",
        default="ATE",
        type=str.upper,
        help="ATE (default), ATT, ATC, ATO, ATM or ATEN",
    )
    add(
        "--estimator",
        default="auto",
        help="ipw, horvitz_thompson, aipw, tmle, bang_robins, g_computation, subclassification or "
        "matching (default: ipw, or for crossfit aipw)",
    )
    add(
        "--outcome-model",
        action="extend",
        nargs="+",
        metavar="TERMS",
        help="for aipw, tmle, bang_robins and g_computation (default: as the propensity model)",
    )
    add("--target", default="population", help="population (default), or sample for these rows")
    add("--family", default="auto", help="auto (default), gaussian, binomial or poisson")
    add(
        "--scale",
        default="difference",
        help="difference (default), log_risk_ratio, log_odds_ratio or log_rate_ratio",
    )
    add(
        "--variance", default="auto", help="auto (default), sandwich, jackknife, bootstrap or fixed"
    )
    add("--level", type=float, default=0.95, help="default: 0.95")
    add("--draws", type=int, help="of the bootstrap")
    add("--seed", type=int, default=0, help="of the bootstrap and the folds (default: 0)")

    add = parser.add_argument_group("reading and writing").add_argument
    add("--encoding", help="of a text file, such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", help="of an Excel workbook")
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="write the result, weights, balance table and plots here",
    )
