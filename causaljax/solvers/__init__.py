"""Solvers that follow jaxopt's protocol, with a status and with derivatives in every mode.

`solver.run(init_params, *args, **kwargs)` returns `(params, state)`, and `init_state` and `update`
take the same steps one at a time. `state.status` is a `Status`, and is 0 only at a solution.
"""

from causaljax.solvers._active_set import ActiveSet
from causaljax.solvers._derivatives import _as_root as _as_root
from causaljax.solvers._derivatives import _implicit as _implicit
from causaljax.solvers._first_order import _Descent as _Descent
from causaljax.solvers._gmm import _solve_gmm as _solve_gmm
from causaljax.solvers._jaxopt import _iterate as _iterate
from causaljax.solvers._newton import Newton
from causaljax.solvers._objective import _Objective as _Objective
from causaljax.solvers._objective import _Point as _Point
from causaljax.solvers._roots import NewtonRoot
from causaljax.solvers._scoring import FisherScoring
from causaljax.solvers._scoring import _Scored as _Scored
from causaljax.solvers._scoring import _Scoring as _Scoring

__all__ = ["ActiveSet", "FisherScoring", "Newton", "NewtonRoot"]
