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

from jaxpo.core.feasible.limits import Limits, on_shares
from jaxpo.core.feasible.projection import project
from jaxpo.core.precision import full_precision
from jaxpo.core.status import tolerances
from jaxpo.errors import InputError


def _constrained(move: Callable[[Array, Array], Array]) -> optax.GradientTransformationExtraArgs:
    """A stateless transform that replaces each update by ``move(shares, update)``."""

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        if params is None:
            raise InputError("this transform needs the shares: call update(grads, state, params).")
        return jax.tree.map(lambda p, u: move(p, u.astype(p.dtype)), params, updates), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def keep_feasible(polytope: Limits) -> optax.GradientTransformationExtraArgs:
    """Turn an update u into ``project(p + u) - p``. Put it last in a chain, after any optimizer."""
    return _constrained(lambda shares, update: project(shares + update, polytope) - shares)


def projected_gradient(
    learning_rate: optax.ScalarOrSchedule, polytope: Limits
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with exact projection: p becomes ``project(p - learning_rate * grad)``."""
    return optax.chain(optax.scale_by_learning_rate(learning_rate), keep_feasible(polytope))


def adaptive_projected_gradient(
    learning_rate: optax.ScalarOrSchedule, polytope: Limits
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent along the current face: the step is ``-learning_rate * (I - QQ') grad``.

    Q spans the equalities and those binding constraints whose multiplier has the right
    sign; the others are released. The step ends on the first bound or row that it meets.
    """

    @full_precision
    def move(shares: Array, update: Array) -> Array:
        limits = polytope.like(shares)
        inside = project(shares, limits)
        room = limits.split(-limits.excess(on_shares(inside)))
        # A cap has corners that a step could turn, so the projection keeps it, binding or not.
        loose = {
            name: (room[name] > tolerances(shares).feasible) & (not block.measures)
            for name, block in limits.blocks.items()
        }
        # Projecting onto the binding constraints alone applies I - QQ' with the right Q.
        levels = {
            name: jnp.where(loose[name], block.sense * jnp.inf, limits.levels[name])
            for name, block in limits.blocks.items()
        }
        step = project(inside + update, limits._replace(levels=levels)) - inside
        closing = limits.join(
            {
                name: block.sense * block.used(on_shares(step))
                for name, block in limits.blocks.items()
            }
        )
        free = limits.join(loose)
        overshoot = jnp.max(jnp.where(free, closing / jnp.where(free, limits.join(room), 1), 0))
        return inside - shares + step / jnp.maximum(overshoot, 1)

    return optax.chain(optax.scale_by_learning_rate(learning_rate), _constrained(move))
