"""Functions that leave values as they are, and cut off or refuse their derivatives.

Under ``vmap``, the result of a function with a custom derivative must have lanes whenever its
tangent has. So each result here depends on all arguments, if only by a ``where`` that XLA drops.
"""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpo.errors import InputError

T = TypeVar("T")


def call_gated(function: Callable[..., T], is_open: Array, *arguments: Any) -> T:
    """Call a function, and let derivatives into it only if ``is_open``.

    In reverse mode a closed gate also stops a NaN that arose behind it, which masking the result
    cannot, since 0 times NaN is NaN. Only the leaves that are being differentiated are gated, as
    each lane gets its own copy of those.

    Returns:
        What the function does, which must be floats.
    """
    leaves, tree = jax.tree.flatten(arguments)

    def call(is_open: Array, *leaves: Array) -> T:
        results = function(*jax.tree.unflatten(tree, leaves))
        return jax.tree.map(lambda each: jnp.where(is_open, each, each), results)

    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        moves = {
            n: way
            for n, way in enumerate(tangents)
            if not isinstance(way, SymbolicZero) and way.dtype != jax.dtypes.float0
        }

        def gated(moved: dict[int, Array]) -> T:
            own = {n: jnp.where(primals[0], x, lax.stop_gradient(x)) for n, x in moved.items()}
            return call(*(own.get(n, each) for n, each in enumerate(primals)))

        return jax.jvp(gated, ({n: primals[n] for n in moves},), (moves,))

    custom = jax.custom_jvp(call)
    custom.defjvp(rule, symbolic_zeros=True)
    return custom(is_open, *leaves)


def _as_linear(tangent: Array, forward: Callable[[Array], Array], reverse: Any) -> Array:
    """Apply ``forward`` to a tangent, and have reverse mode take ``reverse`` for its transpose."""
    return lax.custom_linear_solve(
        lambda same: same, tangent, lambda _, x: forward(x), lambda _, x: reverse(x)
    )


@jax.custom_jvp
def refuse_slopes(values: Array, is_refused: Array) -> Array:
    """Return ``values``, such that any derivative in an entry that ``is_refused`` is NaN."""
    return jnp.where(is_refused, values, values)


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


def zero_from(arguments: Any) -> Array:
    """Zero, in the precision of some arrays and with their lanes."""
    total = _total(arguments)
    return jnp.where(total > 0, jnp.zeros_like(total), 0)


@jax.custom_jvp
def refusal_term(arguments: Any, is_refused: Array) -> Array:
    """Zero. If ``is_refused``, its derivatives are NaN, unless the caller masks the result out."""
    return jnp.where(is_refused, 0, zero_from(arguments))


@refusal_term.defjvp
def _refusal_term_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    is_refused = primals[1]
    return refusal_term(*primals), _as_linear(
        _total(tangents[0]),
        lambda move: jnp.where(is_refused, jnp.nan, jnp.zeros_like(move)),
        lambda slope: jnp.where(is_refused & (slope != 0), jnp.nan, jnp.zeros_like(slope)),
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
        return zero_from(arguments)

    zero.defjvp(lambda at, way: (zero(*at), _forbidden.bind(_total(way), reason=reason)))
    term = zero(arguments)
    return jax.tree.map(lambda leaf: leaf + term if leaf.dtype == term.dtype else leaf, results)
