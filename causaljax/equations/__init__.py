"""The methods' likelihoods, moments and scores, as pure functions for any solver.

Each is a mean over the rows under `weights`, works under every JAX transformation, and computes
in the dtype of the data.
"""

from causaljax.equations._balance import balance_moments
from causaljax.equations._likelihoods import integrated_log_likelihood, log_likelihood
from causaljax.equations._semiparametric import efficient_score

__all__ = ["balance_moments", "efficient_score", "integrated_log_likelihood", "log_likelihood"]
