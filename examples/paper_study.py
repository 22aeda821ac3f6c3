"""Orihara's study (arXiv:2206.05640) from Python, shortened. `causaljax simulate` runs all of it.

The scenario's coefficients are stand-ins, since the paper did not print its own.
"""

import causaljax as cj

study = cj.simulate(
    cj.scenarios.orihara(),
    cj.scenarios.orihara_methods(),
    estimators={"ATE": "ipw", "ATO": ["ipw", "aipw", "bang_robins"]},
    outcome_model="x1 + x2 + x3 + x4",
    n=800,
    replicates=100,
)
print(study)
study.plot().savefig("paper_estimates.png")
study.plot_scores(800).savefig("paper_scores.png")
