"""Root finding and minimisation with implicit derivatives; the only home of jaxopt and optax."""

from causaljax.solvers._status import Status

__all__ = ["Status"]
