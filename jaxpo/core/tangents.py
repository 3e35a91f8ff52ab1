"""Functions that leave values as they are, and cut off or refuse their derivatives."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpo.errors import InputError

T = TypeVar("T")


@jax.custom_jvp
def _gate(leaf: Array, is_open: Array) -> Array:
    return leaf


@_gate.defjvp
def _gate_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _gate(*primals), jnp.where(primals[1], tangents[0], 0)


def gate(tree: T, is_open: Array) -> T:
    """Let derivatives through only if ``is_open``.

    In reverse mode a closed gate also stops a NaN that arose behind it, which masking the result
    cannot, since 0 times NaN is NaN.

    Returns:
        The same values.
    """
    return jax.tree.map(lambda leaf: _gate(leaf, is_open), tree)


def _as_linear(tangent: Array, forward: Callable[[Array], Array], reverse: Any) -> Array:
    """Apply ``forward`` to a tangent, and have reverse mode take ``reverse`` for its transpose."""
    return lax.custom_linear_solve(
        lambda same: same, tangent, lambda _, x: forward(x), lambda _, x: reverse(x)
    )


@jax.custom_jvp
def refuse_slopes(values: Array, is_refused: Array) -> Array:
    """Return ``values``, such that any derivative in an entry that ``is_refused`` is NaN."""
    return values


@refuse_slopes.defjvp
def _refuse_slopes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A direction that leaves those entries alone keeps its derivative."""
    is_refused = primals[1]
    return refuse_slopes(*primals), _as_linear(
        tangents[0],
        lambda move: jnp.where(is_refused & (move != 0), jnp.nan, move),
        lambda slope: jnp.where(is_refused, jnp.nan, slope),
    )


def _total(tree: Any) -> Array:
    """The sum of all entries."""
    first, *others = map(jnp.sum, jax.tree.leaves(tree))
    return sum(others, first)


@jax.custom_jvp
def failure_term(arguments: Any, has_failed: Array) -> Array:
    """Zero; or if ``has_failed``, NaN with NaN derivatives, unless the caller masks it out."""
    return jnp.where(has_failed, jnp.nan, 0).astype(jax.tree.leaves(arguments)[0].dtype)


@failure_term.defjvp
def _failure_term_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    has_failed = primals[1]
    return failure_term(*primals), _as_linear(
        _total(tangents[0]),
        lambda move: jnp.where(has_failed, jnp.nan, jnp.zeros_like(move)),
        lambda slope: jnp.where(has_failed & (slope != 0), jnp.nan, jnp.zeros_like(slope)),
    )


# A tangent that raises once it is needed. A derivative rule that raised at once would also refuse
# a caller who goes on to apply stop_gradient to the result.
_forbidden = Primitive("forbidden_tangent")


def _raise(*_: Any, reason: str) -> NoReturn:
    raise InputError(reason)


_forbidden.def_abstract_eval(lambda tangent, reason: tangent)
_forbidden.def_impl(_raise)
mlir.register_lowering(_forbidden, _raise)
ad.deflinear2(_forbidden, _raise)
batching.defvectorized(_forbidden)


def forbid_derivatives(results: T, arguments: Any, reason: str) -> T:
    """Return ``results``, such that differentiating one in ``arguments`` raises for ``reason``."""

    @jax.custom_jvp
    def zero(arguments: Any) -> Array:
        return jnp.zeros_like(_total(arguments))

    zero.defjvp(lambda at, way: (zero(*at), _forbidden.bind(_total(way), reason=reason)))
    term = zero(arguments)
    return jax.tree.map(lambda leaf: leaf + term if leaf.dtype == term.dtype else leaf, results)
