"""optax transforms that keep the shares feasible.

Each needs ``params``. Adding the update to the shares can overshoot a bound by an ulp.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxpo.core.feasible.constraints import Constraints, on_shares
from jaxpo.core.feasible.parameters import map_shares, present, warn_if_unclear
from jaxpo.core.feasible.projection import project
from jaxpo.core.precision import full_precision
from jaxpo.core.pytree import choose
from jaxpo.core.tolerances import tolerances

# A limit that a gradient step meets within this distance counts as binding (Bertsekas, 1982).
NEAR = 1e-4
# An update stands if it promises this part of what a gradient step of its length does.
SUFFICIENT = 0.9
# A gradient step whose value can be checked starts at most this long, and shrinks this often.
LONGEST_MOVE, MAX_BACKTRACKS = 0.1, 12


class Secant(NamedTuple):
    """The last shares and their gradient, from which the next give a learning rate."""

    shares: Any
    gradient: Any


def _largest(vector: Array) -> Array:
    return jnp.maximum(jnp.max(jnp.abs(vector)), jnp.finfo(vector.dtype).tiny ** 0.5)


def _constrained(
    polytope: Constraints, move: Callable[[Array, Array], Array]
) -> optax.GradientTransformationExtraArgs:
    """A stateless transform that replaces the update of the shares by ``move(shares, update)``."""

    def init(params: Any) -> optax.EmptyState:
        warn_if_unclear(params, polytope.lower.size)
        return optax.EmptyState()

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        return map_shares(move, params, updates, assets=polytope.lower.size), state

    return optax.GradientTransformationExtraArgs(init, update)


def _projecting(polytope: Constraints) -> optax.GradientTransformationExtraArgs:
    return _constrained(polytope, lambda shares, step: project(shares + step, polytope) - shares)


@full_precision
def _free_part(polytope: Constraints, shares: Array, gradient: Array) -> Array:
    """The gradient, less the part that pushes against the constraints."""
    inside, along = project(shares, polytope), polytope.like(shares).plane.parallel(gradient)
    rate = max(NEAR, tolerances(shares).stationary) / _largest(along)
    return (inside - project(inside - rate * along, polytope)) / rate


def _after(polytope: Constraints) -> optax.GradientTransformationExtraArgs:
    """A projection of updates that, given the gradient, replaces a poor one by a gradient step."""
    projecting, assets = _projecting(polytope), polytope.lower.size

    @full_precision
    def spectral(
        longest: float | None, shares: Array, update: Array, gradient: Array, *before: Array
    ) -> Array:
        """A projected step at the Barzilai-Borwein rate; by default no longer than ``update``."""
        move, change = shares - before[0], gradient - before[1]
        rate = (longest or _largest(update)) / _largest(_free_part(polytope, shares, gradient))
        rate = jnp.minimum(rate, 1 / (NEAR * _largest(gradient)))
        curved = rate * (move @ change) > move @ move
        rate = jnp.where(curved, (move @ move) / jnp.where(curved, move @ change, 1), rate)
        return project(shares - rate * gradient, polytope) - shares

    def by_slope(params: Any, own: Any, updates: Any, gradients: Any, state: Secant) -> Any:
        step = functools.partial(spectral, None)
        other = map_shares(step, params, updates, gradients, *state, assets=assets)
        dot = full_precision(optax.tree.vdot)
        return choose(dot(gradients, own) <= SUFFICIENT * dot(gradients, other), own, other)

    def by_value(params: Any, own: Any, value_fn: Any, gradients: Any, state: Secant) -> Any:
        def value(updates: Any) -> Array:
            return value_fn(optax.apply_updates(params, updates))

        def shorter(search: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            step = map_shares(lambda _, step: step / 4, params, search[0], assets=assets)
            return step, value(step), search[2] + 1

        step = functools.partial(spectral, LONGEST_MOVE)
        other = map_shares(step, params, own, gradients, *state, assets=assets)
        still = value(map_shares(lambda shares, _: 0 * shares, params, own, assets=assets))
        other, reached, _ = lax.while_loop(
            lambda search: ~(search[1] <= still) & (search[2] < MAX_BACKTRACKS),
            shorter,
            (other, value(other), jnp.int32(0)),
        )
        return choose(value(own) <= reached, own, other)

    def init(params: Any) -> Secant:
        projecting.init(params)
        return Secant(jax.tree.map(jnp.array, params), jax.tree.map(jnp.zeros_like, params))

    def update(updates: Any, state: Secant, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        own, gradients = projecting.update(updates, None, params)[0], extras.get("grad")
        if gradients is None or isinstance(params, optax.LookaheadParams):
            return own, state
        if (value_fn := extras.get("value_fn")) is None:
            return by_slope(params, own, updates, gradients, state), Secant(params, gradients)
        wanted = extras.keys() & inspect.signature(value_fn).parameters
        value_fn = functools.partial(value_fn, **{name: extras[name] for name in wanted})
        # A line search keeps the gradient of its own end, which need not be where the shares went.
        gradients = jax.grad(value_fn)(params)
        return by_value(params, own, value_fn, gradients, state), Secant(params, gradients)

    return optax.GradientTransformationExtraArgs(init, update)


def _around(polytope: Constraints, optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """An optimizer that sees only the free part of the gradient, and whose steps are projected."""
    after, assets = _after(polytope), polytope.lower.size
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    optimizer = optax.with_extra_args_support(optimizer)

    @full_precision
    def pushed(shares: Array, step: Array, gradient: Array, free: Array) -> Array:
        """The step with the rest of the gradient, lest the projection lift shares off bounds."""
        blocked = polytope.like(shares).plane.parallel(gradient - free)
        rate = _largest(step) / jnp.maximum(_largest(free), NEAR * _largest(blocked))
        return step - rate * blocked

    def update(gradients: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        def each(function: Callable[..., Array], *trees: Any) -> Any:
            return map_shares(function, present(params), *trees, assets=assets)

        free, searched = each(functools.partial(_free_part, polytope), gradients), []
        own = extras | ({"grad": free} if "grad" in extras else {})
        if "value_fn" in extras:

            @functools.wraps(extras["value_fn"])
            def value_there(ends: Any, **options: Any) -> Array:
                searched.append(True)
                steps = each(pushed, jax.tree.map(jnp.subtract, ends, params), gradients, free)
                landed = each(lambda p, _, step: project(p + step, polytope), ends, steps)
                # A line search may keep the gradient for the next step, so it must be the whole.
                there = jax.tree.map(lambda x, y: x + lax.stop_gradient(y - x), ends, landed)
                return extras["value_fn"](there, **options)

            own["value_fn"] = value_there
        updates, inner = optimizer.update(free, state[0], params, **own)
        if not isinstance(params, optax.LookaheadParams):
            updates = each(pushed, updates, gradients, free)
        # Only a line search promises descent, and it takes its last trial if it finds none.
        updates, outer = after.update(updates, state[1], params, **(extras if searched else {}))
        return updates, (inner, outer)

    return optax.GradientTransformationExtraArgs(
        lambda params: (optimizer.init(params), after.init(params)), update
    )


def keep_feasible(
    polytope: Constraints, optimizer: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Keep the shares in the polytope, whatever the optimizer.

    Last in a chain, it turns an update u into ``project(p + u) - p``. That suits gradient descent,
    with or without momentum. Adam, RMSprop and L-BFGS rescale the gradient, after which the
    projection may undo their whole step, and u alone cannot tell. For those, pass ``optimizer``,
    or call ``update(grads, state, params, grad=grads)``: a poor step then gives way to a
    projected gradient step.

    Among several parameters, the shares are those under a key "shares", else "weights", else those
    with one entry for each asset. The rest are left alone.

    Args:
        polytope: From ``Problem.polytope()``.
        optimizer: Any optax optimizer. It gets the part of the gradient that the constraints leave
            free, and its steps and line searches stay feasible.

    Returns:
        An optax transform.

    Raises:
        InputError: From ``update``, if it gets no parameters or none has the shape of the shares.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> polytope = jaxpo.Problem(scenarios, constraints=[jaxpo.Bounds(upper=0.75)]).polytope()
        >>> optimizer, shares = keep_feasible(polytope), jnp.full(2, 0.5)
        >>> step, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(shares), shares)
        >>> (shares + step).tolist()
        [0.75, 0.25]
    """
    return _after(polytope) if optimizer is None else _around(polytope, optimizer)


def projected_gradient(
    learning_rate: optax.ScalarOrSchedule, polytope: Constraints
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with exact projection: p becomes ``project(p - learning_rate * grad)``.

    Args:
        learning_rate: A number or an optax schedule.
        polytope: From ``Problem.polytope()``.

    Returns:
        An optax transform.

    Raises:
        InputError: From ``update``, if it gets no parameters or none has the shape of the shares.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> polytope = jaxpo.Problem(scenarios, constraints=[jaxpo.Bounds(upper=0.75)]).polytope()
        >>> optimizer, shares = projected_gradient(1.0, polytope), jnp.full(2, 0.5)
        >>> step, _ = optimizer.update(jnp.array([-1.0, 0.0]), optimizer.init(shares), shares)
        >>> (shares + step).tolist()
        [0.75, 0.25]
    """
    return optax.chain(optax.scale_by_learning_rate(learning_rate), _projecting(polytope))


def adaptive_projected_gradient(
    learning_rate: optax.ScalarOrSchedule, polytope: Constraints
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent along the current face: the step is ``-learning_rate * (I - QQ') grad``.

    Q spans the equalities and those binding constraints whose multiplier has the right
    sign; the others are released. The step ends on the first bound or row that it meets.

    Args:
        learning_rate: A number or an optax schedule.
        polytope: From ``Problem.polytope()``.

    Returns:
        An optax transform.

    Raises:
        InputError: From ``update``, if it gets no parameters or none has the shape of the shares.

    Example:
        >>> import jaxpo
        >>> scenarios = jaxpo.Scenarios({"wind": [0.3, 0.1], "gas": [0.1, 0.0]})
        >>> polytope = jaxpo.Problem(scenarios, constraints=[jaxpo.Bounds(upper=0.75)]).polytope()
        >>> optimizer, shares = adaptive_projected_gradient(1.0, polytope), jnp.full(2, 0.5)
        >>> step, _ = optimizer.update(jnp.array([-1.0, 0.0]), optimizer.init(shares), shares)
        >>> (shares + step).tolist()
        [0.75, 0.25]
    """

    @full_precision
    def move(shares: Array, update: Array) -> Array:
        constraints = polytope.like(shares)
        inside = project(shares, constraints)
        room = constraints.split(-constraints.excess(on_shares(inside)))
        # A cap has corners that a step could turn, so the projection keeps it, binding or not.
        loose = {
            name: (room[name] > tolerances(shares).feasible) & (not block.measures)
            for name, block in constraints.blocks.items()
        }
        # Projecting onto the binding constraints alone applies I - QQ' with the right Q.
        limits = {
            name: jnp.where(loose[name], block.sense * jnp.inf, constraints.limits[name])
            for name, block in constraints.blocks.items()
        }
        step = project(inside + update, constraints._replace(limits=limits)) - inside
        closing = constraints.join(
            {
                name: block.sense * block.used(on_shares(step))
                for name, block in constraints.blocks.items()
            }
        )
        free = constraints.join(loose)
        overshoot = jnp.max(
            jnp.where(free, closing / jnp.where(free, constraints.join(room), 1), 0)
        )
        return inside - shares + step / jnp.maximum(overshoot, 1)

    return optax.chain(optax.scale_by_learning_rate(learning_rate), _constrained(polytope, move))
