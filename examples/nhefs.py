"""Does quitting smoking cause weight gain? Hernán and Robins' analysis, and three rival scores."""

import causaljax as cj

nhefs = cj.datasets.nhefs()
plain = (
    "sex + race + age + C(education) + smokeintensity + smokeyrs + C(exercise) + C(active) + wt71"
)
terms = plain + " + I(age**2) + I(smokeintensity**2) + I(smokeyrs**2) + I(wt71**2)"

# Design first: check the weights without looking at the outcome.
design = cj.fit_propensity(nhefs, "qsmk", cj.GLM(terms))
print(design.balance()[["smd_before", "smd_after", "ks_after"]].round(3), end="\n\n")
design.plot_balance().figure.savefig("nhefs_balance.png")

# The book reports 3.4 kg.
result = cj.estimate(nhefs, "qsmk", "wt82_71", cj.GLM(terms))
print(result.summary(), result.influential(3), sep="\n\n", end="\n\n")

models = {
    "logistic": cj.GLM(terms),
    "CBPS": cj.CBPS(terms),
    "boosted CART": cj.BoostedCART(plain),
    "semiparametric": cj.Semiparametric(plain),
}
comparison = cj.compare(
    nhefs, "qsmk", "wt82_71", models, estimator="aipw", outcome_model=terms, draws=50
)
print(comparison)
comparison.plot().figure.savefig("nhefs_forest.png")
