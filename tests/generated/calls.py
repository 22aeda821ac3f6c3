"""A case as a call of the package: on a data frame, in a study, or from the command."""

import contextlib
import io
import json
import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import norm

import causaljax as cj
from causaljax.cli import main
from tests.generated.cases import MATCHING, TERMS, Case
from tests.generated.designs import TIME
from tests.generated.tables import draw_table

COLUMNS = ("weights", "frequency", "cluster", "strata", "exposure")
DRAWS, SEED = 12, 3
REFUSALS = (cj.DataError, cj.ConvergenceError)


@dataclass(frozen=True)
class Call:
    """The case's analysis of `data`, in which a rule may change what should not matter."""

    case: Case
    data: pd.DataFrame
    options: dict
    arms: tuple
    names: dict = field(default_factory=dict)
    more_terms: str = ""
    time: float = TIME

    @classmethod
    def of(cls, case):
        options, arms = dict(case.options), (0, 1, 2) if case.shape.treatment == "arms" else (0, 1)
        if len(arms) > 2 and case.estimand == "ATT":
            options["treated"] = 2
        return cls(case, draw_table(case.shape, np.random.default_rng(case.number)), options, arms)

    @property
    def scale(self):
        return self.options.get("scale", "difference")

    @property
    def in_steps(self):
        return self.case.design == "sequence"

    @property
    def uses_bootstrap(self):
        case = self.case
        by_default = case.of_model.resamples or not case.is_smooth
        return case.variance == "bootstrap" or (
            case.variance == "auto" and by_default and case.estimator not in MATCHING
        )

    def name(self, column):
        return self.names.get(column, column)

    def quoted(self, column):
        return f"`{self.names[column]}`" if column in self.names else column

    @property
    def terms(self):
        more = TERMS[self.case.terms].format_map(
            {n: self.quoted(n) for n in ("f", "x0", "x1", "years")}
        )
        history = ["t0"] * (self.in_steps or self.case.is_by_period)
        return (
            " + ".join(map(self.quoted, [*self.case.shape.covariates, *history]))
            + more
            + self.more_terms
        )

    def analysis(self, with_scale=True):
        case, options, first = self.case, dict(self.options), self.quoted("x0")
        options |= {role: self.name(options[role]) for role in COLUMNS if role in options}
        if options.get("estimator") == "pairs":
            options["estimator"] = cj.Matching(replace=False, caliper=0.3)
        if "censoring" in options:
            options["censoring"] = (cj.Cox if case.shape.outcome == "time" else cj.GLM)(first)
        if not with_scale:
            options.pop("scale", None)
        if self.uses_bootstrap:
            options["draws"] = DRAWS
        model = case.of_model.build(self.terms, first)
        models = [cj.GLM(first), model] if self.in_steps else model
        return cj.Analysis(models, seed=SEED, progress=False, **options)

    def result(self):
        design = self.case.of_design
        return design.analyse(self, self.analysis(with_scale=not design.scales_later))

    def read(self, result):
        """Return a row for each estimate: its value, its standard error and its limits."""
        return np.array([(e.estimate, e.se, *e.ci) for e in self.case.of_design.read(self, result)])

    def numbers(self):
        return self.read(self.result())

    def study(self, compiled, **running):
        scenario = cj.Scenario(_draw_function(self.case, compiled), None)
        arguments = {"n": self.case.shape.rows, "replicates": 5, "variance": "auto"}
        arguments |= self.case.of_design.study | running
        return cj.simulate(scenario, {"m": self.analysis()}, progress=False, **arguments)

    def command(self):
        """Return what the command prints as JSON for a CSV file, or None if it refuses."""
        case, options = self.case, dict(self.options)
        words = [*case.of_design.command, *case.of_model.flags, "--treatment", "t"]
        words += ["--covariates", self.terms, "--seed", str(SEED), "--json"]
        if options.get("estimator") == "pairs":
            words += ["--no-replace", "--caliper", "0.3"]
            del options["estimator"]
        if "censoring" in options:
            options["censoring"] = "x0"
        if self.uses_bootstrap:
            options["draws"] = DRAWS
        words += [word for name, value in options.items() for word in (f"--{name}", str(value))]
        with tempfile.TemporaryDirectory() as folder:
            self.data.to_csv(file := Path(folder) / "data.csv", index=False)
            printed = io.StringIO()
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
                status = main([words[0], str(file), *words[1:]])
        return None if status else json.loads(printed.getvalue())


def _draw_table(shape, rng, n):
    return draw_table(shape, rng)


def _draw_function(case, compiled):
    """A compiled scenario picks one of a few tables, so that both kinds have the same columns."""
    if not compiled:
        return cj.uncompiled(partial(_draw_table, case.shape))
    tables = [draw_table(case.shape, np.random.default_rng([case.number, k])) for k in range(3)]
    names, values = list(tables[0]), np.stack(tables)

    def draw(key, n):
        chosen = jnp.asarray(values)[jax.random.randint(key, (), 0, len(tables))]
        return {name: chosen[:, k] for k, name in enumerate(names)}

    return draw


def study_numbers(study, replicate):
    """Return one replicate's numbers as `Call.read` does, with NaN for those that failed."""
    rows = study.replicates[study.replicates.replicate == replicate]
    if "ci_low" not in rows:  # the summary then uses normal intervals
        reach = norm.ppf(0.975) * rows.se
        rows = rows.assign(ci_low=rows.estimate - reach, ci_high=rows.estimate + reach)
    return rows[["estimate", "se", "ci_low", "ci_high"]].to_numpy()
