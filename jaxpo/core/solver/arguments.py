"""What every function of ``jaxpo.core`` does with the problem that it is given."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.distribution.hinges import Payoff
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.traced import is_foreign, static_parts, trace_functions
from jaxpo.core.functions import digest_of, to_second_order
from jaxpo.core.precision import full_precision
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.tangents import refuse_slopes, zero_from
from jaxpo.errors import InputError, expect

T = TypeVar("T")


def as_number(value: ArrayLike, what: str, dtype: Any) -> Array:
    """One number in the precision of the problem."""
    if jnp.ndim(value):
        raise InputError(
            f"{what} must be one number, but has shape {jnp.shape(value)}. Use jax.vmap for many."
        )
    return jnp.asarray(value, dtype)


def as_shares(shares: ArrayLike, what: str, point: ArrayProblem) -> Array:
    """A share for each asset, in the precision of the problem. One number stands for all."""
    array = jnp.asarray(shares, point.dtype)
    assets = point.shape[1]
    if array.shape not in ((), (assets,)):
        raise InputError(f"{what} has shape {array.shape}, but the problem has {assets} assets.")
    return jnp.broadcast_to(array, (assets,))


def as_point(arrays: ArrayProblem, risk_aversion: ArrayLike, budget: ArrayLike) -> ArrayProblem:
    """The problem at these settings, in one precision, with users' functions traced afresh."""
    expect(arrays, ArrayProblem, "the problem", "the result of problem.to_jax()")
    dtype = arrays.dtype
    point = arrays._replace(
        risk_aversion=as_number(risk_aversion, "risk_aversion", dtype),
        budget=as_number(budget, "the budget", dtype),
    )
    point = trace_functions(point, arrays.shape[0], dtype)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), point)


def has_user_classes(tree: Any) -> bool:
    """Whether a pytree holds a user's class or kernel, whose changes ``jit`` would not see."""
    return any(map(is_foreign, static_parts(jax.tree.structure(tree))))


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Apply ``jit``, with keyword arguments as static, unless the others hold a user's class."""
    precise = full_precision(function)
    jitted = jax.jit(precise, static_argnames=inspect.getfullargspec(function).kwonlyargs)

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> T:
        return (precise if has_user_classes(arguments) else jitted)(*arguments, **static)

    return call


def digest_user_classes(point: ArrayProblem) -> str:
    """Hash what the user's own classes compute, so that a change in them compiles afresh."""
    if not has_user_classes(point):
        return ""

    def values(point: ArrayProblem, shares: Array) -> Array:
        statement = point.statement()
        at = statement.payoff(point.variables(shares))
        return jnp.stack([measure.value(at) for measure in statement.measures])

    return digest_of(to_second_order(values), point, point.limits["lower"])


def normalise(point: ArrayProblem, refused: Array | None = None) -> ArrayProblem:
    """Divide the probabilities by their sum; NaN if any is negative. Some may have no slope."""
    given = point.probabilities if refused is None else refuse_slopes(point.probabilities, refused)
    return point._replace(
        probabilities=given / jnp.where(jnp.min(given) >= 0, given.sum(), jnp.nan)
    )


def is_in_range(point: ArrayProblem) -> Array:
    """Whether the settings and the normalised probabilities have a meaning."""
    has_meaning = (point.risk_aversion >= 0) & (point.risk_aversion <= 1) & (point.budget > 0)
    return has_meaning & jnp.isfinite(jnp.sum(point.probabilities))


def normalise_at(point: ArrayProblem, shares: Array, measure: Measure) -> ArrayProblem:
    """``normalise``, and refuse the slope in each probability in which ``measure`` jumps."""
    fixed, shares, measure = lax.stop_gradient((normalise(point), shares, measure))
    return normalise(point, measure.onset(fixed.payoff(shares)).jumps)


@jax.custom_jvp
def onset_term(measure: Measure, at: Payoff) -> Array:
    """``Onset.correction``, which is zero, and so is computed only for its derivatives."""
    return zero_from((measure, at))


@onset_term.defjvp
def _onset_term_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def correction(measure: Measure, at: Payoff) -> Array:
        # The first term carries a refused slope to a measure that has none in the probabilities.
        return 0 * jnp.sum(at.probabilities) + measure.onset(at).correction

    return jax.jvp(correction, primals, tangents)
