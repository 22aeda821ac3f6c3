"""An analysis of NHEFS after one change, over the same analysis repeated. Each change is new."""

import statistics
import warnings
from functools import partial
from typing import Any

import causaljax as cj
from benchmarks.cold import TERMS
from benchmarks.harness import timed

DATA = cj.datasets.nhefs()
MORE = ("age:sex", "I(age**3)", "wt71:sex", "race:age", "smokeyrs:sex")
CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "logistic, IPW": (cj.GLM, {}),
    "CBPS, AIPW": (cj.CBPS, {"estimator": "aipw"}),
    "logistic, 500 bootstrap draws": (cj.GLM, {"variance": "bootstrap"}),
    "2,000 trees, scores held fixed": (
        partial(cj.BoostedCART, n_trees=2000, patience=None),
        {"variance": "fixed"},
    ),
}


def seconds(
    method: Any, options: Any, dropped: int = 0, terms: str = TERMS, **changed: Any
) -> float:
    arguments = DATA[dropped:], "qsmk", "wt82_71", method(terms)
    return timed(lambda: cj.estimate(*arguments, progress=False, **options, **changed))


warnings.simplefilter("ignore", cj.CausalWarning)
for name, case in CASES.items():
    analyse = partial(seconds, *case)
    first, repeated = analyse(), statistics.median(analyse() for _ in range(5))
    changes = {
        "other rows": [analyse(dropped=k) for k in (1, 2, 5, 10, 20)],
        "one more term": [analyse(terms=f"{TERMS} + {term}") for term in MORE],
        "another estimand": [analyse(estimand=e) for e in ("ATT", "ATC", "ATO", "ATM", "ATEN")],
    }
    ratios = (
        f"{change} {statistics.median(times) / repeated:.2f} (worst {max(times) / repeated:.2f})"
        for change, times in changes.items()
    )
    print(
        f"{name}: first {first:.2f} s, repeated {repeated:.3f} s; {', '.join(ratios)}", flush=True
    )
print(f"The boosted defaults, with their 200 bootstrap draws: {seconds(cj.BoostedCART, {}):.1f} s")
