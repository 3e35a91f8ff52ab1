"""Find the budget nearest to the problem's at which the optimal value is a portfolio's objective.

Each round is one batch of solves for all lanes. A lane asks for the budgets that matter most to it:
first a spread around its own, then Newton's steps within the nearest bracket.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpo.core.distribution.moments import deviation
from jaxpo.core.feasible.box import box_gap
from jaxpo.core.feasible.projection import nearest
from jaxpo.core.hardware import Hardware
from jaxpo.core.precision import full_precision
from jaxpo.core.pytree import choose, pick
from jaxpo.core.solver.arguments import is_in_range
from jaxpo.core.solver.derivatives import budget_slope
from jaxpo.core.solver.lanes import across_lanes, solve_lanes, zeros_for
from jaxpo.core.solver.point import statistics_of
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.statement import Result, estimate_scale
from jaxpo.core.status import RUNNING, Status, first_status
from jaxpo.core.study import roots, values
from jaxpo.core.tolerances import tolerances

# The most budgets that a lane asks for in a round. The first reach from 0.63 to 1.46 of its own.
BUDGETS_IN_A_ROUND = 16
# Most lanes of a late round are vacant, so a CPU takes only so many side by side.
CPU_WIDTH = 64
# A search gives up with so many samples, or after so many rounds.
MAX_SAMPLES = 192
MAX_ROUNDS = 32


class ValueSamples(NamedTuple):
    """The solves so far, by rising budget. Vacant entries come last, with a budget of NaN."""

    budgets: Array
    residuals: Array  # the optimal value less the one sought; NaN where there is none
    slopes: Array  # of the optimal value
    has_no_optimum: Array  # as the problem is infeasible or unbounded there
    shares: Array


class Root(NamedTuple):
    """The nearest sample whose residual counts as zero."""

    budget: Array  # infinite while there is none
    residual: Array
    slope: Array
    result: Result


class Search(NamedTuple):
    """The state of one lane."""

    sought: Array
    tolerance: Array
    planned: Array  # the first samples, outward in pairs; NaN once they are taken
    inward: Array  # for each, the distance from the budget within which a root makes it needless
    asked: Array  # the budgets of the next round, with NaN for none
    is_planned: Array  # which of those were, and so are not asked again if they fail
    samples: ValueSamples
    to_failure: Array  # the distance from the budget of the nearest such failure
    rounds: Array
    status: Array


def feasible_edge(point: ArrayProblem, outside: Array) -> Array:
    """The budget nearest to ``outside`` with a portfolio. Such budgets form an interval."""
    equal = jnp.full(point.shape[1], 1 / point.shape[1], point.dtype)

    def is_feasible(budget: Array) -> Array:
        polytope = point._replace(budget=budget).constraints().polytope
        fits = box_gap(polytope) <= tolerances(budget).rounding / 2
        if polytope.is_box:
            return fits
        found = nearest(equal, polytope)
        is_inside = found.gaps[-1] <= tolerances(budget).feasible / 10
        return fits & (found.status == Status.CONVERGED) & is_inside

    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        inside, outside, trial = bracket
        inside, outside = choose(is_feasible(trial), (trial, outside), (inside, trial))
        return inside, outside, inside * jnp.sqrt(outside / inside)

    def is_wide(bracket: tuple[Array, Array, Array]) -> Array:
        return jnp.abs(bracket[1] / bracket[0] - 1) > 4 * tolerances(outside).rounding

    return lax.while_loop(is_wide, halve, (point.budget, outside, outside))[0]


def plan_samples(point: ArrayProblem) -> tuple[Array, Array]:
    """The first samples within the feasible budgets, and ``Search.inward``."""
    budget = point.budget
    matters = jnp.bool_(point.gain_depends_on_budget)
    for name, block in point.blocks.items():
        matters |= jnp.any(jnp.isfinite(point.limits[name]) & (block.absolute > 0))
    logarithms = np.append([0, *values.SAMPLES], np.log(values.BUDGET_REACH))
    factors = jnp.asarray(np.exp(np.outer(logarithms, [-1, 1])), budget.dtype)
    reach = jnp.where(matters, budget * factors[-1], budget)
    low, high = jax.vmap(feasible_edge, (None, 0))(point, reach)
    budgets = jnp.clip(budget * factors, low, high)
    planned = jnp.where(budgets[1:] != budgets[:-1], budgets[1:], jnp.nan)
    # To tell whether the value turns at a sample takes the one beyond it, so plan two ahead.
    inward = jnp.abs(jnp.concatenate([budgets[:1], budgets[:-2]]) - budget)
    return jnp.append(budget, planned), jnp.append(-budget, inward)


def ask(search: Search, budget: Array, root: Array, trusts_slopes: Array) -> Search:
    """Choose the budgets of the next round, nearest first, among those that can change the answer.

    They are the planned samples, the ``next_places`` of the root search, and the quarters of an
    interval in which a limit on a risk ends the feasible budgets.

    Args:
        search: Its samples are up to date.
        budget: The problem's own.
        root: The nearest so far.
        trusts_slopes: False after a solve has failed, so that the same step is not asked again.

    Returns:
        The search with those budgets. None is asked once it is over.
    """
    x, y, slopes, has_no_optimum, _ = search.samples
    slopes = jnp.where(trusts_slopes, slopes, jnp.nan)
    places = roots.next_places(x, y, slopes, search.tolerance, search.tolerance)
    at_edge = (has_no_optimum[:-1] != has_no_optimum[1:]) & ~(jnp.isnan(y[:-1]) & jnp.isnan(y[1:]))
    at_edge &= roots.is_wider(x[:-1], x[1:], tolerances(x).stationary)
    places = jnp.where(at_edge[:, None], roots.places_at(x, roots.quarters(x)), places)
    distances = jnp.abs(x - budget)
    near = jnp.minimum(distances[:-1], distances[1:])
    far = jnp.maximum(distances[:-1], distances[1:])
    is_bracket = (jnp.sign(y[:-1]) == -jnp.sign(y[1:])) & jnp.any(~jnp.isnan(places), axis=1)
    bound = jnp.minimum(jnp.abs(root - budget), jnp.min(jnp.where(is_bracket, far, jnp.inf)))

    candidates = jnp.append(search.planned, places)
    inward = jnp.append(search.inward, jnp.repeat(near, places.shape[1]))
    is_wanted = ~jnp.isnan(candidates) & (inward < bound) & (search.status == RUNNING)
    _, chosen = lax.top_k(jnp.where(is_wanted, -inward, -jnp.inf), BUDGETS_IN_A_ROUND)
    return search._replace(
        planned=search.planned.at[chosen].set(jnp.nan, mode="drop"),
        asked=jnp.where(is_wanted, candidates, jnp.nan)[chosen],
        is_planned=chosen < search.planned.size,
    )


def begin(point: ArrayProblem, shares: Array) -> Search:
    """The search before its first round, which has the problem's own budget first."""
    at = point.payoff(shares)
    statistics = statistics_of(at, point)
    statement = point.statement()
    gain_scale = estimate_scale(statement, statement.totals(point.variables(shares))).gain_scale
    std = deviation(at.gains, at.probabilities)
    tolerance = values.value_tolerance(point.risk, point.risk_aversion, statistics, std, gain_scale)
    is_sound = is_in_range(point) & jnp.isfinite(statistics.objective)
    vacant = jnp.full(MAX_SAMPLES, jnp.nan, point.dtype)
    starts = jnp.tile(shares, (MAX_SAMPLES, 1))
    search = Search(
        statistics.objective,
        tolerance,
        *plan_samples(point),
        asked=vacant[:BUDGETS_IN_A_ROUND],
        is_planned=jnp.zeros(BUDGETS_IN_A_ROUND, bool),
        samples=ValueSamples(vacant, vacant, vacant, jnp.zeros(MAX_SAMPLES, bool), starts),
        to_failure=jnp.full_like(point.budget, jnp.inf),
        rounds=jnp.int32(0),
        status=first_status((~is_sound, Status.NON_FINITE)),
    )
    return ask(search, point.budget, jnp.full_like(point.budget, jnp.inf), jnp.bool_(True))


def starts_for(point: ArrayProblem, search: Search) -> Array:
    """For each budget asked, the optimum of the nearest sample; NaN for a vacant one."""
    samples = search.samples
    distances = jnp.abs(search.asked[:, None] - samples.budgets[None])
    distances = jnp.where(jnp.isnan(samples.residuals)[None], jnp.inf, distances)
    # Until there is a sample, every entry holds the portfolio that is being priced.
    starts = jax.vmap(point.variables)(samples.shares[jnp.argmin(distances, axis=1)])
    return jnp.where(jnp.isnan(search.asked)[:, None], jnp.nan, starts)


def merge_samples(old: ValueSamples, new: ValueSamples, tolerance: Array) -> ValueSamples:
    """Put new samples in their places, and drop any that are only local optima.

    The optimal value is continuous. So a sample is not optimal if it lies further below a close
    neighbour than their slopes explain. Left in, it would pass for a jump.

    Returns:
        ``MAX_SAMPLES`` entries.
    """
    samples = jax.tree.map(lambda *both: jnp.concatenate(both), old, new)
    x, y, slopes, *_ = samples = pick(samples, jnp.argsort(samples.budgets))
    explained = 2 * jnp.maximum(jnp.abs(slopes[:-1]), jnp.abs(slopes[1:])) * jnp.diff(x) + tolerance
    rise = jnp.where(roots.is_wider(x[:-1], x[1:], roots.Widths.of(x).wide / 10), 0, jnp.diff(y))
    is_beaten = jnp.pad(rise > explained, (0, 1)) | jnp.pad(-rise > explained, (1, 0))
    x = jnp.where(is_beaten, jnp.nan, x)
    samples = samples._replace(budgets=x, residuals=jnp.where(is_beaten, jnp.nan, y))
    return pick(samples, jnp.argsort(x)[:MAX_SAMPLES])


def take_in(
    point: ArrayProblem, search: Search, root: Root, results: Result
) -> tuple[Search, Root]:
    """Add the solves of a round to the samples, and ask for the next.

    A solve that failed is left out. The search ends when nothing is left to ask. Its status is then
    ``MAX_STEPS`` if a failure or a jump may hide the nearest root; else 0 if there is a root, and
    ``INFEASIBLE`` if not. If the problem has no optimum at its own budget, the status says why.

    Returns:
        The search, and its nearest root.
    """

    def read(budget: Array, result: Result) -> tuple[Array, Array, Array]:
        own = point._replace(budget=budget)
        shares = result.shares[: point.shape[1]]
        objective, mean, _ = statistics_of(own.payoff(shares), own)
        gains = mean * values.part_in_gain_units(point.risk, point.risk_aversion)
        residual = values.residual_of(objective, search.sought, gains, search.tolerance)
        residual = jnp.where(result.status == Status.CONVERGED, residual, jnp.nan)
        return residual, budget_slope(own, result), shares

    asked = search.asked
    residuals, slopes, shares = jax.vmap(read)(asked, results)
    has_no_optimum = (results.status == Status.INFEASIBLE) | (results.status == Status.UNBOUNDED)
    is_kept = has_no_optimum | (results.status == Status.CONVERGED)
    has_failed = ~jnp.isnan(asked) & ~is_kept
    to_failures = jnp.where(has_failed & search.is_planned, jnp.abs(asked - point.budget), jnp.inf)
    new = ValueSamples(
        jnp.where(is_kept, asked, jnp.nan), residuals, slopes, has_no_optimum, shares
    )
    samples = merge_samples(search.samples, new, search.tolerance)

    distances = jnp.where(
        jnp.abs(residuals) <= search.tolerance, jnp.abs(asked - point.budget), jnp.inf
    )
    best = pick(Root(asked, residuals, slopes, results), jnp.argmin(distances))
    root = choose(jnp.min(distances) < jnp.abs(root.budget - point.budget), best, root)

    is_unsolved = (search.rounds == 0) & (results.status[0] != Status.CONVERGED)
    status = jnp.where(is_unsolved & (search.status == RUNNING), results.status[0], search.status)
    search = search._replace(
        samples=samples,
        to_failure=jnp.minimum(search.to_failure, jnp.min(to_failures)),
        rounds=search.rounds + 1,
        status=status,
    )
    search = ask(search, point.budget, root.budget, ~jnp.any(has_failed))
    is_over = jnp.all(jnp.isnan(search.asked))
    is_full = ~jnp.isnan(samples.budgets[-BUDGETS_IN_A_ROUND]) | (search.rounds >= MAX_ROUNDS)
    # A jump is where two local optima take over from each other.
    signs = jnp.where(jnp.abs(samples.residuals) > search.tolerance, jnp.sign(samples.residuals), 0)
    is_jump = signs[:-1] * signs[1:] < 0
    to_jump = jnp.min(jnp.where(is_jump, jnp.abs(samples.budgets[1:] - point.budget), jnp.inf))
    to_doubt = jnp.minimum(to_jump, search.to_failure)
    to_root = jnp.abs(root.budget - point.budget)
    ended = first_status(
        (is_over & jnp.isfinite(to_root) & (to_root <= to_doubt), Status.CONVERGED),
        (is_over & jnp.isinf(to_doubt), Status.INFEASIBLE),
        (is_over | is_full, Status.MAX_STEPS),
    )
    status = jnp.where(status == RUNNING, ended, status)
    return search._replace(
        status=status, asked=jnp.where(status == RUNNING, search.asked, jnp.nan)
    ), root


@full_precision
def search_lanes(
    points: ArrayProblem, shares: Array, batched: ArrayProblem, hardware: Hardware
) -> tuple[Root, Array]:
    """Run rounds until the search of every lane is over.

    Args:
        points: With normalised probabilities.
        shares: The portfolio that each lane prices.
        batched: Which leaves of the points have lanes.
        hardware: As for ``solve_lanes``.

    Returns:
        The root and the status of each lane.
    """
    count = len(shares)

    def each(function: Any, *arguments: Any) -> Any:
        flags = batched, *(True for _ in arguments)
        return across_lanes(function, points, *arguments, batched=flags)

    def repeat(leaf: Array, has_lanes: bool) -> Array:
        return jnp.repeat(leaf, BUDGETS_IN_A_ROUND, axis=0) if has_lanes else leaf

    @jax.jit
    def solve(searches: Search) -> Result:
        asked = jax.tree.map(repeat, points, batched)._replace(budget=searches.asked.ravel())
        starts = jax.lax.collapse(each(starts_for, searches), 0, 2)
        # After the first round each solve starts from a neighbour, and keeps to its local optimum.
        is_later = searches.rounds[0] > 0
        flags = batched._replace(budget=True)
        results = solve_lanes(
            asked, starts, flags, hardware, stays_near=is_later, cpu_width=CPU_WIDTH
        )
        return jax.tree.map(lambda x: x.reshape(count, BUDGETS_IN_A_ROUND, *x.shape[1:]), results)

    def run_round(state: tuple[Search, Root]) -> tuple[Search, Root]:
        return each(take_in, *state, solve(state[0]))

    searches = each(begin, shares)
    nowhere = jnp.full(count, jnp.inf, shares.dtype)
    blank = pick(zeros_for(solve, searches), (slice(None), 0))
    searches, root = lax.while_loop(
        lambda state: jnp.any(state[0].status == RUNNING),
        run_round,
        (searches, Root(nowhere, nowhere, nowhere, blank)),
    )
    return root, searches.status
