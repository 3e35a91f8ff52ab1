"""optax transforms that keep the shares feasible.

Each needs ``params``. Adding the update to the shares can overshoot a bound by an ulp.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxpo.core.distribution.hinges import on_shares
from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.feasible.parameters import fast_parameters, map_shares, warn_if_unclear, within_mask
from jaxpo.core.feasible.projection import project
from jaxpo.core.precision import full_precision
from jaxpo.core.pytree import choose
from jaxpo.core.tolerances import tolerances

# A limit that a gradient step meets within this distance counts as binding (Bertsekas, 1982).
NEAR = 1e-4

Transform: TypeAlias = optax.GradientTransformationExtraArgs


class Secant(NamedTuple):
    """The previous shares and their gradient, for the Barzilai-Borwein learning rate."""

    shares: Any
    gradient: Any


def _max_norm(vector: Array) -> Array:
    """The maximum norm, floored so that it is safe to divide by."""
    return jnp.maximum(jnp.max(jnp.abs(vector)), jnp.finfo(vector.dtype).tiny ** 0.5)


def _constrained(polytope: Constraints, move: Callable[[Array, Array], Array]) -> Transform:
    """A stateless transform that replaces the update of the shares by ``move(shares, update)``."""

    def init(params: Any) -> optax.EmptyState:
        warn_if_unclear(params, polytope.lower.size)
        return optax.EmptyState()

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        return map_shares(move, params, updates, assets=polytope.lower.size), state

    return Transform(init, update)


def _projecting(polytope: Constraints) -> Transform:
    """The transform that turns an update u of the shares p into ``project(p + u) - p``."""
    return _constrained(polytope, lambda shares, step: project(shares + step, polytope) - shares)


@full_precision
def _projected_gradient(polytope: Constraints, shares: Array, gradient: Array) -> Array:
    """The projected gradient: the gradient less its part that pushes against the constraints."""
    inside = project(shares, polytope)
    along = polytope.like(shares).plane.parallel(gradient)
    rate = max(NEAR, tolerances(shares).stationary) / _max_norm(along)
    return (inside - project(inside - rate * along, polytope)) / rate


def _after(
    polytope: Constraints, sufficient: float = 0.9, longest_move: float = 0.1, backtracks: int = 12
) -> Transform:
    """Project each update, and replace a poor one by a spectral projected gradient step.

    What counts as poor depends on the extra arguments of ``update``. Without ``grad``, every
    projected update stands. With it, an update must promise enough descent to first order. With
    ``value_fn`` too, it must reach as low a value as a backtracked gradient step does.

    Args:
        polytope: The constraints.
        sufficient: An update stands if it promises this part of what an equally long gradient step
            does.
        longest_move: Backtracking starts from a step that moves no share by more than this.
        backtracks: The most times that the step is divided by 4.

    Returns:
        A transform whose state is a ``Secant``.
    """
    projecting = _projecting(polytope)
    each = functools.partial(map_shares, assets=polytope.lower.size)

    @full_precision
    def spectral(
        longest: float | None, shares: Array, update: Array, gradient: Array, *before: Array
    ) -> Array:
        """A projected step at the Barzilai-Borwein rate; by default no longer than ``update``."""
        move = shares - before[0]
        change = gradient - before[1]
        free = _projected_gradient(polytope, shares, gradient)
        rate = (longest or _max_norm(update)) / _max_norm(free)
        rate = jnp.minimum(rate, 1 / (NEAR * _max_norm(gradient)))
        curved = rate * (move @ change) > move @ move
        rate = jnp.where(curved, (move @ move) / jnp.where(curved, move @ change, 1), rate)
        return project(shares - rate * gradient, polytope) - shares

    def pick_by_slope(params: Any, own: Any, updates: Any, gradients: Any, state: Secant) -> Any:
        other = each(functools.partial(spectral, None), params, updates, gradients, *state)
        dot = full_precision(optax.tree.vdot)
        return choose(dot(gradients, own) <= sufficient * dot(gradients, other), own, other)

    def pick_by_value(params: Any, own: Any, value_fn: Any, gradients: Any, state: Secant) -> Any:
        def value(updates: Any) -> Array:
            return value_fn(optax.apply_updates(params, updates))

        def backtrack(search: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            step = each(lambda _, step: step / 4, params, search[0])
            return step, value(step), search[2] + 1

        other = each(functools.partial(spectral, longest_move), params, own, gradients, *state)
        unmoved = value(each(lambda shares, _: 0 * shares, params, own))
        other, reached, _ = lax.while_loop(
            lambda search: ~(search[1] <= unmoved) & (search[2] < backtracks),
            backtrack,
            (other, value(other), jnp.int32(0)),
        )
        return choose(value(own) <= reached, own, other)

    def init(params: Any) -> Secant:
        projecting.init(params)
        return Secant(jax.tree.map(jnp.array, params), jax.tree.map(jnp.zeros_like, params))

    def update(updates: Any, state: Secant, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        own, _ = projecting.update(updates, None, params)
        extras = within_mask(extras, params)
        if (gradients := extras.get("grad")) is None or isinstance(params, optax.LookaheadParams):
            return own, state
        if (value_fn := extras.get("value_fn")) is None:
            return pick_by_slope(params, own, updates, gradients, state), Secant(params, gradients)
        wanted = extras.keys() & inspect.signature(value_fn).parameters
        value_fn = functools.partial(value_fn, **{name: extras[name] for name in wanted})
        # A line search caches the gradient at its own last trial, where the shares need not be.
        gradients = jax.grad(value_fn)(params)
        return pick_by_value(params, own, value_fn, gradients, state), Secant(params, gradients)

    return Transform(init, update)


def _around(polytope: Constraints, optimizer: Any) -> Transform:
    """Wrap an optimizer, so that it sees only the projected gradient and its steps stay feasible.

    An optimizer that rescales each coordinate would turn the part of the gradient that pushes
    against the constraints into a useless step, so it does not get that part. Its line search, if
    it has one, evaluates the objective at the projections of its trial points.

    Returns:
        A transform whose state is the optimizer's and that of ``_after``.
    """
    after = _after(polytope)
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = Transform(optimizer.init, optimizer.update)
    optimizer = optax.with_extra_args_support(optimizer)

    @full_precision
    def restore_push(shares: Array, step: Array, gradient: Array, free: Array) -> Array:
        """Add back the blocked part of the gradient, or projecting would lift shares off bounds."""
        blocked = polytope.like(shares).plane.parallel(gradient - free)
        rate = _max_norm(step) / jnp.maximum(_max_norm(free), NEAR * _max_norm(blocked))
        return step - rate * blocked

    def update(gradients: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        def each(function: Callable[..., Array], *trees: Any) -> Any:
            return map_shares(function, fast_parameters(params), *trees, assets=polytope.lower.size)

        extras = within_mask(extras, params)
        free = each(functools.partial(_projected_gradient, polytope), gradients)
        has_searched = False
        own = extras | ({"grad": free} if "grad" in extras else {})
        if "value_fn" in extras:

            @functools.wraps(extras["value_fn"])
            def value_there(ends: Any, **options: Any) -> Array:
                nonlocal has_searched
                has_searched = True
                moves = jax.tree.map(jnp.subtract, ends, params)
                steps = each(restore_push, moves, gradients, free)
                landed = each(lambda p, _, step: project(p + step, polytope), ends, steps)
                # A line search may cache this gradient for the next step, so it must be the full
                # one: differentiate as if the projection were the identity.
                there = jax.tree.map(lambda x, y: x + lax.stop_gradient(y - x), ends, landed)
                return extras["value_fn"](there, **options)

            own["value_fn"] = value_there
        updates, inner = optimizer.update(free, state[0], params, **own)
        if not isinstance(params, optax.LookaheadParams):
            updates = each(restore_push, updates, gradients, free)
        # Only a line search promises descent, and it takes its last trial if it finds none.
        updates, outer = after.update(updates, state[1], params, **(extras if has_searched else {}))
        return updates, (inner, outer)

    return Transform(lambda params: (optimizer.init(params), after.init(params)), update)


def keep_feasible(
    polytope: Constraints, optimizer: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Keep the shares in the polytope, whatever the optimizer.

    As the last transform of an ``optax.chain``, it turns an update u of the shares p into
    ``project(p + u) - p``. That suits gradient descent, with or without momentum.

    Adam, RMSprop and L-BFGS rescale the gradient, and the projection may then undo their whole
    step, which cannot be detected from u alone. For those, either pass ``optimizer``, or call
    ``update(grads, state, params, grad=grads)`` so that a poor step is replaced by a projected
    gradient step.

    If the parameters are a pytree, the shares are the leaves under a key "shares", else those under
    "weights", else all with one entry for each asset. Other leaves are left alone.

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

    Q is an orthonormal basis for the normals of the equalities and of those binding constraints
    that the descent pushes against. Other binding constraints are released. The step is cut short
    at the first bound or linear constraint that it meets.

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
        # A step could pass a corner of a cap, so the projection enforces caps, binding or not.
        blocks = constraints.blocks.items()
        loose = {
            name: (room[name] > tolerances(shares).feasible) & (not block.measures)
            for name, block in blocks
        }
        # Projecting onto the binding constraints alone applies I - QQ' with the right Q.
        limits = {
            name: jnp.where(loose[name], block.sense * jnp.inf, constraints.limits[name])
            for name, block in blocks
        }
        step = project(inside + update, constraints._replace(limits=limits)) - inside
        # The ratio test: the room that the step takes of each loose constraint, over what there is.
        taken = {name: block.sense * block.used(on_shares(step)) for name, block in blocks}
        is_loose = constraints.join(loose)
        ratios = constraints.join(taken) / jnp.where(is_loose, constraints.join(room), 1)
        overshoot = jnp.max(jnp.where(is_loose, ratios, 0))
        return inside - shares + step / jnp.maximum(overshoot, 1)

    return optax.chain(optax.scale_by_learning_rate(learning_rate), _constrained(polytope, move))
