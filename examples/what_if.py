"""Chapters 12 and 17 of Hernán and Robins, "Causal Inference: What If", on NHEFS."""

import causaljax as cj

everyone, weighed = cj.datasets.nhefs(complete=False), cj.datasets.nhefs()
terms = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) "
    "+ smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
model = cj.GLM(terms)


def show(heading: str, *results: object) -> None:
    print(f"== {heading}", *results, sep="\n\n", end="\n\n")


gain = cj.marginal_model(weighed, "qsmk", "wt82_71", model)
show("12.2 and 12.3: quitting and weight gain. The book has 3.4 kg", gain)
gain.plot_balance().figure.savefig("what_if_balance.png")

light = everyone.dropna().query("smokeintensity <= 25")
curve = "smkintensity82_71 + I(smkintensity82_71**2)"
dose = cj.marginal_model(light, "smkintensity82_71", "wt82_71", model, curve)
show("12.4: the change in cigarettes a day", dose, dose.predict([0, 20]).to_frame())

death = cj.marginal_model(weighed, "qsmk", "death", model)
show("12.4: a marginal logistic model of death", death.to_frame())

by_sex = cj.marginal_model(weighed, "qsmk", "wt82_71", model, "qsmk * sex")
show("12.5: does sex modify the effect?", by_sex.to_frame())
regimes = by_sex.predict({"qsmk": [0, 1, 0, 1], "sex": [0, 0, 1, 1]})
regimes.plot().figure.savefig("what_if_by_sex.png")

lost = cj.GLM(f"qsmk + {terms}")
show(
    "12.6: with the 63 who were not weighed again. The book has 3.5 kg",
    cj.estimate(everyone, "qsmk", "wt82_71", model, censoring=lost),
)

crude = cj.survival(everyone, "qsmk", "months", "death", cj.GLM("1"))
show("17.1: survival with no adjustment", crude.at(120).to_frame())

# The book smooths these curves by a model of the hazards. Here they are Kaplan-Meier's.
weighted = cj.survival(everyone, "qsmk", "months", "death", model)
show("17.4: under IP weights, the difference is gone", weighted)
weighted.plot().figure.savefig("what_if_survival.png")
