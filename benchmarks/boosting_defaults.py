"""How far `max_bins` and `patience` move the mean estimate from the exact, full-length fit."""

from functools import partial

import causaljax as cj

boosted = partial(cj.BoostedCART, "x1 + x2 + x3 + x4", balance_for="ATE")
methods = {"exact": boosted(max_bins=None, patience=None)} | {
    f"max_bins {bins}, patience {patience}": boosted(max_bins=bins, patience=patience)
    for bins, patience in (("auto", 200), ("auto", 500), (256, 200), (64, 200))
}
study = cj.simulate(
    cj.scenarios.orihara(), methods, estimands=["ATE", "ATO"], replicates=100, seed=1
)
wide = study.replicates.pivot(
    index=["n", "estimand", "replicate"], columns="method", values="estimate"
)
shifts = wide.drop(columns="exact").sub(wide.exact, axis=0)
settings = ["n", "estimand"]
sd = wide.exact.groupby(settings).std()
for title, table in (
    ("Shift", shifts.groupby(settings).mean()),
    ("Its Monte Carlo SE", shifts.groupby(settings).sem()),
):
    print(f"{title}, in SDs of the exact estimate\n{table.div(sd, axis=0).T.round(3)}\n")
