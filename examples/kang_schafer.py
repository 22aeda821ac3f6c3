"""Kang and Schafer (2007): wrong covariates ruin logistic weights, but not balancing ones."""

import causaljax as cj

covariates = {"right": "z1 + z2 + z3 + z4", "wrong": "x1 + x2 + x3 + x4"}
methods = {
    f"{kind.__name__}, {name}": kind(terms)
    for name, terms in covariates.items()
    for kind in (cj.GLM, cj.CBPS)
}
study = cj.simulate(cj.scenarios.kang_schafer(), methods, n=[200, 1000], replicates=10_000)
print(study.summary()[["n", "method", "failed", "bias", "bias_mcse", "rmse", "rmse_mcse"]].round(2))
