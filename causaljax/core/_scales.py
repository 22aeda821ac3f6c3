"""The scales on which two means are contrasted."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit as logit_of

SCALES: dict[str, Callable[[Array], Array]] = {
    "difference": lambda mean: mean,
    "log_risk_ratio": jnp.log,
    "log_rate_ratio": jnp.log,
    "log_odds_ratio": logit_of,
}
