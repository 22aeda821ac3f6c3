"""What every public function of arrays promises, kept in one place.

Rows of no weight are ignored whatever they hold, and a failure is NaN in every floating-point
field. The package's own calls go around this with `unguarded`: their arrays are already valid, and
they explain a failure from the very fields that would be NaN.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import expit

from causaljax._errors import warn
from causaljax.core._calibration import disagreement
from causaljax.core._docstrings import documented
from causaljax.core._families import family_of
from causaljax.core._inputs import check_arm_count, shares
from causaljax.core._linalg import whiten
from causaljax.core._programs import has_tracers, jit_with_user_code
from causaljax.core._ridge import prepare_ridge, traced_ridge
from causaljax.core._status import first_failure, nan_unless_ok
from causaljax.core._transforms import on_each_shard, with_failure_contained

Function = TypeVar("Function", bound=Callable[..., Any])

OWN_SCOPE = "causaljax"  # names the package's operations within a user's traced function

# The arguments with an entry for each row, by the axis that holds the rows.
_FIRST_AXIS = ("x", "xs", "balance", "curve", "logits", "prognostic", "treatments", "exact")
_LAST_AXIS = (
    *("logit", "log_scores", "log_density", "predicted", "t", "y", "observed", "time", "event"),
    *(
        "exposure",
        "factor",
        "frequency",
        "offset",
        "entry",
        "person",
        "period",
        "prescribed",
        "free",
        "staying",
    ),
)
_LISTS = ("xs", "treatments", "log_scores")
_PREDICTIONS, _OF_THE_ROW = (
    ("logit", "score", "mean", "predicted", "fitted"),
    ("log_density", "factor"),
)
_FARTHEST = 1e6  # times the largest value in use. Anything beyond could overflow
_MOST_CHECKED = 20_000  # rows, which is ample for finding scores that are plainly wrong

_RESAMPLING = ("bootstrap", "jackknife")
_VARIANCE: ContextVar[str | None] = ContextVar("variance", default=None)


def array_function(
    *static: str,
    dose: bool = False,
    weighted: bool = True,
    prepare: Callable[[dict[str, Any]], None] | None = None,
) -> Callable[[Function], Function]:
    """Compile a public function of arrays, make it ignore weightless rows and fail with NaN.

    Args:
        static: The arguments that are options, and not arrays.
        dose: Whether `t` is a dose, and not an arm.
        weighted: Whether the weights change its values, so that a variance must pass them on.
        prepare: Changes the arguments, by name, while their values may still be known.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(documented(function))

        def checked(options: dict[str, Any], arrays: dict[str, Any]) -> Any:
            arguments = options | arrays
            replaced = _replace_ignored(arguments, dose)
            if arguments.get("cap") is not None and arguments.get("weights") is not None:
                return _spoilt(_in_mean_weights(function, arguments), replaced)
            if "ridge" not in arguments:
                return _spoilt(function(**arguments), replaced)
            arguments["ridge"], status = traced_ridge(arguments["ridge"], arguments["x"])
            fit = function(**arguments)
            return _spoilt(fit._replace(status=first_failure(status, fit.status)), replaced)

        @functools.wraps(function)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            arrays = signature.bind(*args, **kwargs).arguments
            options = {name: arrays.pop(name) for name in static if name in arrays}
            call = functools.partial(checked, options)
            if not (any(map(callable, options.values())) or has_tracers(options)):
                call = functools.partial(with_failure_contained, call)
            return on_each_shard(call, arrays)

        def compile_with_options(version: Any) -> Any:
            jitted = jit_with_user_code(*static)(version)
            hook = prepare_ridge if "ridge" in signature.parameters else prepare
            if hook is None:
                return jitted

            @functools.wraps(jitted)
            def prepared(*args: Any, **kwargs: Any) -> Any:
                hook(arguments := signature.bind(*args, **kwargs).arguments)
                return jitted(**arguments)

            return prepared

        compiled = compile_with_options(guarded)

        @functools.wraps(compiled)
        def call(*args: Any, **kwargs: Any) -> Any:
            args = tuple(map(_as_array, args))
            kwargs = {name: _as_array(value) for name, value in kwargs.items()}
            given = dict(zip(signature.parameters, args, strict=False)) | kwargs
            if weighted and given.get("weights") is None and (variance := _VARIANCE.get()):
                warn(
                    f"{function.__name__} was called without weights= inside {variance}, so the "
                    "standard error leaves out its part. Pass the weights on to it. To take its "
                    "result as known, compute that outside the estimator."
                )
            if "learners" in given:
                kwargs["learners"] = tuple(kwargs["learners"])
            with jax.named_scope(OWN_SCOPE):
                result = compiled(*args, **kwargs)
            if "logit" in given:
                _check_logit(
                    given["logit"], given.get("t", given.get("observed")), given.get("weights")
                )
            if _VARIANCE.get() in _RESAMPLING and "x" in given:
                return _without_lost_coefficients(result, given)
            return result

        call.unguarded = compile_with_options(function)  # type: ignore[attr-defined]
        return call  # type: ignore[return-value]

    return decorate


def _in_mean_weights(function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """A cap counts rows by their weights. Unless those are whole, make them average one."""
    weights = jnp.asarray(arguments["weights"], float)
    mean = jnp.mean(lax.stop_gradient(weights), where=weights > 0)
    unit = jnp.where(jnp.all(weights % 1 == 0) | ~(mean > 0), 1, mean)
    for name in ("weights", "target_weights"):
        if arguments.get(name) is not None:
            arguments[name] = jnp.asarray(arguments[name]) / unit
    result = function(**arguments)
    scaled = (name for name in ("row_weights", "target") if name in result._fields)
    values = {name: getattr(result, name) for name in scaled}
    return result._replace(**jax.tree.map(lambda own: own * unit.astype(own.dtype), values))


def _without_lost_coefficients(fit: Any, given: dict[str, Any]) -> Any:
    """In a resample, make NaN of each coefficient that only the absent rows would determine."""
    x, weights = jnp.asarray(given["x"], float), given.get("weights")
    coef = getattr(fit, "coef", None)
    is_penalised = not isinstance(ridge := given.get("ridge", 0), int | float) or ridge
    if weights is None or coef is None or is_penalised or jnp.shape(coef) != x.shape[1:]:
        return fit
    x = jnp.where(jnp.isfinite(x), x, 0)
    own, whole = (whiten(x, shares(w)) for w in (jnp.asarray(weights, float), jnp.ones(len(x))))
    parts = jnp.abs(own.redundant) * jnp.abs(x).max(axis=0)[None] * whole.kept[:, None]
    is_lost = (parts > 1e-6 * parts.max(axis=1, keepdims=True)).any(axis=0)
    return fit._replace(coef=jnp.where(is_lost, jnp.nan, coef))


def _as_array(value: Any) -> Any:
    """Convert a data frame or one of its columns, which JAX would refuse."""
    if not hasattr(value, "to_numpy"):
        return value
    array = value.to_numpy()
    return array.astype(float) if array.dtype == object else array


def unguarded(function: Function) -> Function:
    """Return an `array_function` without its guards, for use on arrays that have been checked."""
    return function.unguarded  # type: ignore[attr-defined]


@contextlib.contextmanager
def inside_variance(name: str) -> Iterator[None]:
    """Mark the tracing of a user's estimator, in which every fit should get the weights."""
    token = _VARIANCE.set(name)
    try:
        yield
    finally:
        _VARIANCE.reset(token)


def fill_ignored(
    values: Array, ignored: Array, axis: int, allowed: Any = True
) -> tuple[Array, Array]:
    """Copy a row that counts over the `ignored` rows that would spoil a sum, and mark those.

    The other ignored rows stay, so that they get predictions and a derivative in their weight.
    """
    rows = jnp.moveaxis(values, axis, 0)
    sizes = jnp.abs(lax.stop_gradient(rows).astype(float)).reshape(len(rows), -1)
    largest = jnp.max(sizes, where=~ignored[:, None] & jnp.isfinite(sizes), initial=1)
    unusable = ignored & ~((sizes <= _FARTHEST * largest).all(axis=1) & allowed)
    filler = lax.stop_gradient(rows[ignored.argmin()])[None]
    filled = jnp.where(unusable.reshape(-1, *[1] * (rows.ndim - 1)), filler, rows)
    return jnp.moveaxis(filled, 0, axis), unusable


def _replace_ignored(arguments: dict[str, Any], dose: bool) -> dict[str, Array]:
    """Mend the arguments in place, and return the rows that were replaced in each."""
    if arguments.get("weights") is None or (weights := jnp.asarray(arguments["weights"])).ndim != 1:
        return {}
    ignored, replaced = weights == 0, dict[str, Array]()
    if (target := arguments.get("target_weights")) is not None and np.shape(
        target
    ) == weights.shape:
        ignored &= jnp.asarray(target) == 0

    def mended(name: str, given: Any, step: int = 0) -> Any:
        values, axis = jnp.asarray(given), 0 if name in _FIRST_AXIS else -1
        if not values.size or not values.ndim or values.shape[axis] != len(weights):
            return given  # the function itself explains a wrong shape
        allowed = _allowed(name, values, arguments, 0 if dose else _arms(arguments, step))
        values, rows = fill_ignored(values, ignored, axis, allowed)
        replaced[name] = replaced.get(name, False) | rows
        return values

    for name in (*_FIRST_AXIS, *_LAST_AXIS):
        if (given := arguments.get(name)) is not None:
            is_list = name in _LISTS and isinstance(given, list | tuple)
            arguments[name] = (
                [mended(name, v, k) for k, v in enumerate(given)]
                if is_list
                else mended(name, given)
            )
    if replaced:
        arguments["weights"] = jnp.where(sum(replaced.values()), 0, weights)
    return replaced


def _arms(arguments: dict[str, Any], step: int) -> int:
    """Count the arms of the treatment, or of one step's. A dose has none."""
    if "log_scores" in arguments:
        shapes = [jnp.asarray(each).shape for each in arguments["log_scores"]]
        return shapes[step][0] if step < len(shapes) and len(shapes[step]) == 2 else 0
    logit = jnp.asarray(arguments.get("logit", 0))
    return arguments.get("arms", len(logit) if logit.ndim == 2 else 2)


def _allowed(name: str, values: Array, arguments: dict[str, Any], arms: int) -> Any:
    if values.ndim != 1:
        return True
    if name == "y":
        if "t" not in arguments and arguments.get("family") == "binomial":
            return (values >= 0) & (values <= 1)  # a plain regression takes fractions too
        return family_of(arguments.get("family", "gaussian")).allows(values)
    if name in ("t", "observed", "treatments") and arms:
        check_arm_count(arms)
        return (values >= 0) & (values < arms) & (values == jnp.floor(values))
    return values >= 0 if name in ("exposure", "factor", "frequency") else True


def _spoilt(result: Any, replaced: dict[str, Array]) -> Any:
    """Make NaN of a failed result, and of what was predicted from a replaced row."""
    if not hasattr(result, "status"):
        return result
    covariates = [replaced[name] for name in ("x", "xs", "offset") if name in replaced]
    for names, masks in ((_PREDICTIONS, covariates), (_OF_THE_ROW, list(replaced.values()))):
        for name in set(names) & set(result._fields) if masks else ():
            if (values := getattr(result, name)) is not None:
                unknown = jnp.broadcast_to(sum(masks), values.shape)
                result = result._replace(**{name: jnp.where(unknown, jnp.nan, values)})

    def spoil(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        return nan_unless_ok(leaf, result.status) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(spoil, result)


def _check_logit(logit: Any, t: Any, weights: Any) -> None:
    """Warn of logits that contradict the treatments. Compiled code cannot be looked into."""
    if np.ndim(logit) != 1 or has_tracers([logit, t, weights]):
        return
    step = 1 + len(logit) // _MOST_CHECKED
    weights = np.ones(len(logit)) if weights is None else weights
    logit, t, weights = (np.asarray(values, float)[::step] for values in (logit, t, weights))
    logit, t, weights = (values[weights > 0] for values in (logit, t, weights))
    if not len(logit) or logit.min() == logit.max():  # equal logits ask for a crude difference
        return
    # Logits that all lie between 0 and 1 are probably scores, so less evidence is needed.
    least_z = 3 if logit.min() >= 0 and logit.max() <= 1 else 5
    if how := disagreement(expit(logit), t, weights, least_z=least_z):
        warn(
            f"The scores that these logits stand for disagree with the data: {how}. Give the logit "
            "of the probability of a 1, and not that of a 0, nor the probability itself."
        )
