"""The ATE by cross-fitting and by parametric models, where those are wrong and where right."""

import causaljax as cj
from benchmarks.coverage import SIMPLE

FOUR = "x1 + x2 + x3 + x4"
COLUMNS = ["n", "method", "estimator", "failed", "bias", "rmse", "rmse_mcse", "coverage"]

if __name__ == "__main__":
    for name, scenario, terms, sizes in (
        ("paper", cj.scenarios.orihara(), FOUR, 1600),
        ("Kang-Schafer", cj.scenarios.kang_schafer("effect"), FOUR, 1000),
        ("linear", SIMPLE, "x1 + x2 + x3", [200, 1000]),
    ):
        methods = {
            "logistic": cj.GLM(terms),
            "cbps": cj.CBPS(terms),
            "crossfit": cj.CrossFit(terms),
        }
        study = cj.simulate(
            scenario,
            methods,
            estimators="aipw",
            n=sizes,
            replicates=1000,
            variance="auto",
            progress=False,
        )
        print(name, study.summary()[COLUMNS].round(4).to_string(index=False), sep="\n", flush=True)
