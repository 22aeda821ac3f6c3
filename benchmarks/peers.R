# Times one job in the R packages on the CSV files given. Prints seconds for each file,
# and the estimate and its standard error where the job has them.
# Usage: Rscript peers.R JOB FILE...   Exits with status 3 if a package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
all_terms <- t ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9 + x10
confounders <- t ~ x1 + x2 + x3 + x4
squares <- update(confounders, ~ . + I(x2^2) + I(x4^2))
cubes <- update(squares, ~ . + I(x2^3) + I(x4^3) + x1:x2)
draws <- 50

boost <- function(d) {
  twang::ps(confounders, d, estimand = "ATE", stop.method = "ks.mean", verbose = FALSE)
}
balance <- function(terms, d) CBPS::CBPS(terms, d, ATT = 0, method = "exact")
reduce <- function(d) {
  start <- matrix(c(1, runif(4, -0.5, 0), 1, runif(4, -0.5, 0)), 5)
  x <- cbind(1, as.matrix(d[paste0("x", 1:4)]))
  # It often ends in NA or an error, as in the paper. The time it took still counts.
  try(SDRcausal::ipw.ate(x, d$y, d$t, start, verbose = FALSE), silent = TRUE)
}
integrate_models <- function(d) {
  logits <- sapply(c(t ~ x2 + x3 + x4, t ~ x1 * x2, t ~ x2 * x4), function(terms) {
    predict(glm(terms, binomial, d))
  })
  glm(d$t ~ 0 + logits, binomial)
}

# Balance, a risk, a restricted mean, the hazard ratio and a plot, with the weights taken as known.
read_curves <- function(d, w, unit) {
  x <- as.matrix(d[grep("^x", names(d))])
  means <- rowsum(x * w, d$t) / c(rowsum(w, d$t))
  print((means[2, ] - means[1, ]) / apply(x, 2, sd))
  d <- cbind(d[c("time", "status", "t")], w, unit)
  curves <- survival::survfit(survival::Surv(time, status) ~ t, d, weights = w)
  print(summary(curves, times = 730, rmean = 730))
  print(survival::coxph(survival::Surv(time, status) ~ t, d, weights = w, cluster = unit))
  pdf(NULL)
  plot(curves, conf.int = TRUE)
  dev.off()
}

jobs <- list(
  twang = list(needs = "twang", per = 1, run = boost),
  bootstrap = list(needs = "PSweight", per = draws, run = function(d) {
    PSweight::PSweight(all_terms, yname = "y", data = d, weight = "overlap",
                       bootstrap = TRUE, R = draws)
  }),
  three_arms = list(needs = "PSweight", per = 1, run = function(d) {
    terms <- reformulate(grep("^x", names(d), value = TRUE), "arm")
    summary(PSweight::PSweight(terms, yname = "y", data = d, weight = "overlap"))
  }),
  robust_risk = list(needs = "riskRegression", per = 1, has_values = TRUE, run = function(d) {
    suppressMessages(library(survival))
    suppressMessages(library(prodlim))
    x <- grep("^x", names(d), value = TRUE)
    d$t <- factor(d$t)
    # These functions evaluate their calls again, elsewhere, so the formulas must be in them.
    in_each_arm <- reformulate(c("strata(t)", x, paste0("t:", x)), "Hist(time, status)")
    dropout <- reformulate(c("t", x), "Surv(time, status == 0)")
    fit <- riskRegression::ate(
      event = do.call(riskRegression::CSC, list(in_each_arm, d)),
      treatment = do.call(glm, list(reformulate(x, "t"), "binomial", d)),
      censor = do.call(coxph, list(dropout, d, x = TRUE, y = TRUE)),
      data = d, times = 1, cause = 1, estimator = "AIPTW", se = TRUE, verbose = FALSE
    )
    unlist(fit$diffRisk[, c("estimate", "se")])
  }),
  weighted_curves = list(needs = "survival", per = 1, run = function(d) {
    e <- fitted(glm(reformulate(grep("^x", names(d), value = TRUE), "t"), "binomial", d))
    read_curves(d, ifelse(d$t == 1, 1 / e, 1 / (1 - e)), seq_len(nrow(d)))
  }),
  matched_curves = list(needs = c("MatchIt", "survival"), per = 1, run = function(d) {
    terms <- reformulate(grep("^x", names(d), value = TRUE), "t")
    found <- MatchIt::matchit(terms, d, link = "linear.logit", caliper = 0.2)
    matched <- MatchIt::match.data(found, data = d)
    read_curves(matched, matched$weights, matched$subclass)
  }),
  robust_curves = list(needs = "riskRegression", per = 1, run = function(d) {
    suppressMessages(library(survival))
    x <- grep("^x", names(d), value = TRUE)
    d$t <- factor(d$t)
    in_each_arm <- reformulate(c("strata(t)", x, paste0("t:", x)), "Surv(time, status)")
    riskRegression::ate(
      event = do.call(coxph, list(in_each_arm, d, x = TRUE, y = TRUE)),
      treatment = do.call(glm, list(reformulate(x, "t"), "binomial", d)),
      censor = coxph(Surv(time, status == 0) ~ t + x0, d, x = TRUE, y = TRUE),
      data = d, times = 730, cause = 1, estimator = "AIPTW", se = TRUE, verbose = FALSE
    )
  }),
  per_protocol = list(needs = "survival", per = 1, run = function(d) {
    d <- d[order(d$id, d$period), ]
    d$stays <- duplicated(d$id, fromLast = TRUE)
    could_leave <- d$y == 0 & d$period < max(d$period)
    e <- fitted(glm(t ~ marker + before, "binomial", d))
    staying <- predict(glm(stays ~ marker + t, "binomial", d[could_leave, ]), d, "response")
    chance <- ave(ifelse(d$t == 1, e, 1 - e) * staying, d$id, FUN = cumprod) / staying
    follows <- ave(d$t, d$id, FUN = function(t) cumprod(t == t[1])) == 1
    d <- cbind(d, w = 1 / chance)[follows, ]
    risks <- survival::Surv(period, period + 1, y) ~ t
    summary(survival::survfit(risks, d, weights = w, id = id, robust = TRUE))
    survival::coxph(risks, d, weights = w, cluster = id)
  }),
  matching = list(needs = c("MatchIt", "sandwich"), per = 1, has_values = TRUE, run = function(d) {
    terms <- reformulate(grep("^x", names(d), value = TRUE), "t")
    found <- MatchIt::matchit(terms, d, link = "linear.logit", caliper = 0.2)
    summary(found, pair.dist = FALSE)
    matched <- MatchIt::match.data(found, data = d)
    fit <- lm(y ~ t, matched)
    c(coef(fit)[2], sqrt(sandwich::vcovCL(fit, cluster = matched$subclass, type = "HC0")[2, 2]))
  }),
  # The propensity fits alone: drawing the data and the estimators are not charged to R.
  study = list(needs = c("CBPS", "twang", "SDRcausal"), per = 1, run = function(d) {
    glm(all_terms, binomial, d)
    balance(squares, d)
    balance(cubes, d)
    boost(d)
    reduce(d)
    integrate_models(d)
  })
)

job <- jobs[[arguments[1]]]
present <- suppressMessages(sapply(job$needs, requireNamespace, quietly = TRUE))
if (!all(present)) {
  cat(job$needs[!present], sep = ", ")
  quit(status = 3)
}
set.seed(0)
for (file in arguments[-1]) {
  d <- read.csv(file)
  seconds <- system.time(capture.output(found <- suppressMessages(suppressWarnings(job$run(d)))))
  cat(seconds[["elapsed"]] / job$per, if (isTRUE(job$has_values)) found, "\n")
}
