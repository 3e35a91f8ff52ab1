"""A proximal bundle method (Kiwiel, 1990), for functions whose corners no hinge declares.

The model of each measure is the highest of its tangents at the portfolios tried so far. An optimum
is proved by a mixture of tangents that touch there, and whose gradients balance the constraints.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.measure import Measure
from jaxpo.core.feasible.box import settle
from jaxpo.core.pytree import choose, pick, pytree
from jaxpo.core.solver.lifting import with_plane_multiplier
from jaxpo.core.solver.sequential.method import FIRST_PENALTY, MAX_PENALTY, first_state
from jaxpo.core.solver.sequential.subsolvers import pivots
from jaxpo.core.solver.statement import ActiveSet, Mixture, Result, Statement
from jaxpo.core.solver.subproblem import Step, Subproblem, is_optimal
from jaxpo.core.status import RUNNING, UNPROVED, Status, first_status
from jaxpo.core.tolerances import RUNAWAY, reach, tolerances

# A step is taken if it achieves the first part of what the model promised, and the next may be
# longer if it achieves the second.
SUFFICIENT, AMPLE = 0.1, 0.5
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 10.0, 1e-7, 1e9
# Without convexity a tangent from afar proves nothing, so it is lowered by this multiple of its
# squared distance (Noll, 2013).
DOWNSHIFT = 1e-2
ROUNDS_PER_ASSET = 100


class Tangents(NamedTuple):
    """Each of ``Statement.measures`` to first order, at one portfolio or at several."""

    shares: Array  # (N,)
    values: Array  # (T,) the loss, then by how much each cap is exceeded
    gradients: Array  # (T, N)
    sizes: Array  # (T,) the typical change for a unit change of the shares


class BundleState(NamedTuple):
    """The state of the method."""

    tangents: Tangents  # the first are at the present portfolio
    last_used: Array  # (K,) the round in which each last mattered; negative for an empty place
    units: Array  # (T,)
    damping: Array
    weights: Array  # (T,) of each measure in the merit: 1 for the loss, then the penalties
    multipliers: Array  # of the last subproblem
    rounds: Array
    status: Array


def bundle_size(assets: int) -> int:
    """Up to N + 1 tangents meet at an optimum. Spare ones save rounds."""
    return 2 * assets + 16


def tangents_at(statement: Statement, shares: Array, spread: Array) -> Tangents:
    """Evaluate every measure, with one of its subgradients."""
    totals, constraints = statement.totals(shares), statement.constraints
    at, partials = statement.payoff(shares, totals), statement.partials(totals)

    def one(measure: Measure) -> tuple[Array, Array, Array]:
        value, (in_gains, row) = jax.value_and_grad(
            lambda gains, shares: measure.value(at._replace(gains=gains, shares=shares)), (0, 1)
        )(at.gains, shares)
        row = constraints.plane.parallel(row + statement.weighted_gradient(partials, in_gains))
        size = jnp.maximum(jnp.max(jnp.abs(row)), spread * jnp.sum(jnp.abs(in_gains)))
        return value, row, size if measure.traits.of_gains else jnp.maximum(size, 1)

    values, gradients, sizes = map(jnp.stack, zip(*map(one, statement.measures), strict=True))
    limits = jnp.stack([jnp.zeros_like(spread), *(cap.limit for cap in constraints.caps)])
    return Tangents(shares, values - limits, gradients, sizes)


def counted(values: Array) -> Array:
    """The loss, and the violation of each cap."""
    return values.at[1:].max(0)


def depths(statement: Statement, tangents: Tangents, here: Tangents, units: Array) -> Array:
    """How far below its measure's counted value each tangent is ``here``, scaled."""
    way = here.shares[None] - tangents.shares
    error = here.values[None] - tangents.values - jnp.einsum("ktn,kn->kt", tangents.gradients, way)
    error = jnp.where(jnp.isinf(here.values)[None], 0, jnp.abs(error) / units[None])
    if not statement.is_convex:
        error = jnp.maximum(error, DOWNSHIFT * jnp.sum(way**2, axis=1, keepdims=True))
    return error + ((counted(here.values) - here.values) / units)[None]


def cutting_plane_model(statement: Statement, state: BundleState) -> Subproblem:
    """The subproblem in the changes of the shares and of each measure's counted value."""
    tangents, units, linear = state.tangents, state.units, statement.constraints.linear
    here, (count, terms, assets) = pick(tangents, 0), tangents.gradients.shape
    depth = jnp.where(
        state.last_used[:, None] < 0, jnp.inf, depths(statement, tangents, here, units)
    )
    own = jnp.broadcast_to(jnp.eye(terms, dtype=units.dtype), (count, terms, terms))
    rows = jnp.concatenate([-tangents.gradients / units[None, :, None], own], axis=2)
    room = linear.join(linear.margins(statement.payoff(here.shares)))[2 * assets :]
    offset, none = jnp.concatenate([room, depth.ravel()]), jnp.zeros_like(here.shares)
    least = (-counted(here.values) / units).at[0].set(-jnp.inf)
    return Subproblem(
        hessian=jnp.diag(jnp.pad(none + state.damping, (0, terms))),
        linear=jnp.concatenate([none, state.weights]),
        lower=jnp.concatenate([linear.lower - here.shares, least]),
        upper=jnp.concatenate([linear.upper - here.shares, jnp.full_like(units, jnp.inf)]),
        matrix=jnp.concatenate(
            [
                jnp.pad(-linear.normals(here.shares), ((0, 0), (0, terms))),
                rows.reshape(count * terms, -1),
            ]
        ),
        offset=offset,
        weight=jnp.full_like(offset, jnp.inf),
        equalities=jnp.array(linear.equalities, jnp.int32) - 2 * assets,
        charges=jnp.zeros((0, offset.size), offset.dtype),
    )


def on_tangents(state: BundleState, multipliers: Array) -> Array:
    """The multipliers of the tangents: (K, T)."""
    shape = state.tangents.values.shape
    return multipliers[-shape[0] * shape[1] :].reshape(shape)


def with_tangents(state: BundleState, step: Step, new: Tangents, moves: Array) -> BundleState:
    """The bundle with ``new`` in the place of what has been idle longest."""
    used = jnp.any(on_tangents(state, step.multipliers) > 0, axis=1)
    last_used = jnp.where(used.at[0].set(True), state.rounds, state.last_used)
    place, here = 1 + jnp.argmin(last_used[1:]), pick(state.tangents, 0)
    first, other = choose(moves, (new, here), (here, new))
    return state._replace(
        tangents=jax.tree.map(
            lambda every, one, two: every.at[0].set(one).at[place].set(two),
            state.tangents,
            first,
            other,
        ),
        last_used=last_used.at[place].set(state.rounds),
        units=jnp.maximum(state.units, first.sizes),
    )


def bundle_round(statement: Statement, spread: Array, state: BundleState) -> BundleState:
    """Minimise the model, and either take its step or learn why not."""
    here, units, tolerance = pick(state.tangents, 0), state.units, tolerances(spread)
    subproblem, assets = cutting_plane_model(statement, state), here.shares.size
    step, _ = pivots(subproblem)
    origin = jnp.zeros_like(step.x)
    proved = is_optimal(subproblem.around(origin), subproblem.costs, origin, step.multipliers)

    move, constraints = step.x[:assets], statement.constraints
    new = tangents_at(statement, settle(here.shares + move, constraints, tolerance.snap), spread)
    size = reach(new.shares)
    sound = jnp.isfinite(jnp.sum(counted(new.values)) + jnp.sum(new.gradients))
    sound &= constraints.linear.violation(new.shares) <= tolerance.step_feasible * size
    expected = -state.weights @ step.x[assets:]
    achieved = state.weights @ ((counted(here.values) - counted(new.values)) / units)
    # What the new tangents alone would have promised of this step.
    heights = new.gradients @ move / units - depths(statement, pick(new, None), here, units)[0]
    foreseen = -state.weights @ jnp.maximum(heights, subproblem.lower[assets:])
    moves = sound & (achieved > SUFFICIENT * jnp.abs(expected)) & ~proved
    factor = jnp.select(
        [~sound, expected < tolerance.gap / 2, achieved > AMPLE * expected, moves],
        [10, 0.25, 0.5, 1],
        jnp.where(foreseen > AMPLE * expected, 2, 1.02),
    )

    short = (counted(here.values) / units > tolerance.negligible).at[0].set(False)
    # A penalty is too weak if the model would rather pay it.
    weak = (step.x[assets:] > subproblem.lower[assets:] + tolerance.negligible).at[0].set(False)
    weak = (weak & (proved | (step.x[assets:] > 0))) | (short & proved)
    can_tighten = weak & (state.weights < MAX_PENALTY)
    status = first_status(
        (proved & ~jnp.any(short), Status.CONVERGED),
        (proved & ~jnp.any(can_tighten), Status.INFEASIBLE),
        (moves & (size > RUNAWAY) & ~jnp.any(short), Status.UNBOUNDED),
        (state.rounds >= ROUNDS_PER_ASSET * assets, UNPROVED),
    )
    return choose(sound & ~proved, with_tangents(state, step, new, moves), state)._replace(
        damping=jnp.clip(factor * state.damping, LEAST_DAMPING, MOST_DAMPING),
        weights=jnp.where(can_tighten, 3 * state.weights, state.weights),
        multipliers=step.multipliers,
        rounds=state.rounds + 1,
        status=status,
    )


def multipliers_of(statement: Statement, state: BundleState) -> tuple[dict[str, Array], Mixture]:
    """The multipliers by name in units of the loss, and the mixture that they balance."""
    assets, units, constraints = statement.shape[1], state.units, statement.constraints
    parts, size = on_tangents(state, state.multipliers), assets + units.size
    totals = jnp.sum(parts, axis=0)
    lower, upper, rows = jnp.split(state.multipliers[: -parts.size], [size, 2 * size])
    vector = jnp.concatenate([lower[:assets], upper[:assets], (totals / units)[1:], rows])
    mixture = Mixture(state.tangents.shares, parts / jnp.where(totals > 0, totals, 1)[None])
    return constraints.split(units[0] * vector), mixture


@pytree
class Bundle:
    """The method. It has no settings."""

    descends: ClassVar[bool] = True
    ends_on_vertex: ClassVar[bool] = False

    def matrix_rows(self, statement: Statement, constraints: int) -> int:
        assets = statement.shape[1]
        return 4 * (constraints + bundle_size(assets) * len(statement.measures) + 3 * assets)

    def __call__(self, statement: Statement, start: Array) -> Result:
        """Solve from the feasible portfolio nearest to ``start``."""
        outset, count = first_state(statement, start), bundle_size(start.size)
        spread = outset.scale.gain_scale
        first = tangents_at(statement, outset.position.shares, spread)
        state = BundleState(
            tangents=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), first),
            last_used=jnp.full(count, -1, jnp.int32).at[0].set(0),
            units=jnp.where(first.sizes > 0, first.sizes, spread),
            damping=jnp.full_like(spread, FIRST_DAMPING),
            weights=jnp.full_like(first.values, FIRST_PENALTY).at[0].set(1),
            multipliers=spread,
            rounds=jnp.int32(1),
            status=outset.status,
        )
        end = lax.while_loop(
            lambda state: state.status == RUNNING,
            lambda state: bundle_round(statement, spread, state),
            state._replace(
                multipliers=jnp.zeros_like(cutting_plane_model(statement, state).offsets)
            ),
        )
        shares, (multipliers, mixture) = end.tangents.shares[0], multipliers_of(statement, end)
        active = ActiveSet(outset.position.thresholds, *outset.duals[1:])
        scale = outset.scale._replace(slopes=end.units)
        totals = statement.totals(shares)
        result = Result(shares, totals, multipliers, active, scale, end.status, mixture)
        return with_plane_multiplier(statement, result)
