"""optax transforms that keep the shares feasible.

Each needs ``params`` and comes last in a chain. Adding the update to the shares can overshoot a
bound by an ulp.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpo.core.feasible.polytope import Polytope
from jaxpo.core.feasible.projection import project
from jaxpo.core.status import tolerances
from jaxpo.errors import InputError


def _constrained(move: Callable[[Array, Array], Array]) -> optax.GradientTransformationExtraArgs:
    """A stateless transform that replaces each update by ``move(shares, update)``."""

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        if params is None:
            raise InputError("this transform needs the shares: call update(grads, state, params).")
        return jax.tree.map(lambda p, u: move(p, u.astype(p.dtype)), params, updates), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def keep_feasible(polytope: Polytope) -> optax.GradientTransformationExtraArgs:
    """Turn an update u into ``project(p + u) - p``. Put it last in a chain, after any optimizer."""
    return _constrained(lambda shares, update: project(shares + update, polytope) - shares)


def projected_gradient(
    learning_rate: optax.ScalarOrSchedule, polytope: Polytope
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with exact projection: p becomes ``project(p - learning_rate * grad)``."""
    return optax.chain(optax.scale_by_learning_rate(learning_rate), keep_feasible(polytope))


def adaptive_projected_gradient(
    learning_rate: optax.ScalarOrSchedule, polytope: Polytope
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent along the current face: the step is ``-learning_rate * (I - QQ') grad``.

    Q spans the sum of the shares and those binding constraints whose multiplier has the right
    sign; the others are released. The step ends on the first bound or row that it meets.
    """

    def move(shares: Array, update: Array) -> Array:
        limits = polytope.like(shares)
        inside = project(shares, limits)
        room = -limits.excess(inside)[: 2 * shares.size + limits.limit.size]
        loose = room > tolerances(shares).feasible
        lower, upper, rows = jnp.split(loose, [shares.size, 2 * shares.size])
        # Projecting onto the binding constraints alone applies I - QQ' with the right Q.
        cone = limits._replace(
            lower=jnp.where(lower, -jnp.inf, limits.lower),
            upper=jnp.where(upper, jnp.inf, limits.upper),
            limit=jnp.where(rows, jnp.inf, limits.limit),
        )
        step = project(inside + update, cone) - inside
        closing = jnp.concatenate([-step, step, limits.matrix @ step])
        overshoot = jnp.max(jnp.where(loose, closing / jnp.where(loose, room, 1), 0))
        return inside - shares + step / jnp.maximum(overshoot, 1)

    return optax.chain(optax.scale_by_learning_rate(learning_rate), _constrained(move))
