"""Trading costs in the standard form: one more variable, the amount traded.

The true amount is the L1 distance from the current shares, each weighted by its rate over the
highest rate. The new variable returns minus that highest rate in every scenario, and a cap holds it
at or above the true amount. Where a cost never lowers a measure, this relaxation is exact.
Elsewhere the optimum may overstate the amount, because wasting money acts as a hedge. The solve is
then repeated with the variable held at or below the true amount.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpo.core.distribution.curvature import Curvature
from jaxpo.core.distribution.hinges import Hinges, Payoff, on_shares
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.relative import Composed
from jaxpo.core.distribution.shares import Distance
from jaxpo.core.feasible.blocks import Caps, Rows
from jaxpo.core.feasible.constraints import Constraints
from jaxpo.core.pytree import choose, pytree, replaced
from jaxpo.core.solver.statement import Method, Result, Statement
from jaxpo.core.status import UNPROVED, Status
from jaxpo.core.tolerances import tolerances

# For each attempt of ``EitherSide``, which of the two caps on the amount traded it keeps.
KEPT_CAPS = (True, False), (False, True), (True, True), (True, False), (False, True)


@pytree
class OfAssets(Composed, internal=True):
    """A measure of the assets' shares, which ignores the last variable, the amount traded."""

    def view(self, at: Payoff) -> Payoff:
        return at._replace(shares=at.shares[:-1])

    def curvature(self, shares: Array) -> Curvature:
        return self.measure.curvature(shares[:-1])

    def outside(self, hinges: Hinges, at: Payoff) -> Hinges:
        if not hinges.on_shares:
            return hinges
        weight, offset = (jnp.pad(each, (0, 1)) for each in (hinges.weight, hinges.offset))
        return replaced(hinges, weight=weight, offset=offset)


@pytree
class Traded(Measure, internal=True):
    """The last variable, the amount traded, as a measure."""

    traits = Distance.traits

    def value(self, at: Payoff) -> Array:
        return at.shares[-1]


@pytree
class TradedAmount(Caps):
    """The true amount less the variable is at most 0; and, if there is a second cap, at least 0."""

    name = "traded"
    # Projection onto so many facets is slow, and an exact penalty enforces them as well.
    is_polyhedral = False


def normalise_rates(trading: Distance) -> tuple[Distance, Array]:
    """Divide the rates by the highest, so that the amount is of order one. Also return that one."""
    highest = jnp.max(lax.stop_gradient(trading.weights))
    unit = jnp.where(highest > 0, highest, 1e-3)  # any typical rate serves if trading is free
    return Distance(trading.centre, trading.weights / unit), unit


def append_traded(shares: Array, trading: Distance) -> Array:
    """The shares, followed by the amount that they trade."""
    return jnp.append(shares, normalise_rates(trading)[0].value(on_shares(shares)))


def lift_measures(statement: Statement, amount: Distance) -> Statement:
    """Let all measures ignore a last variable, and add the caps that tie it to ``amount``.

    This half of ``lift_trading`` touches no array, so the host can use it without compiling.

    Returns:
        A statement whose tables, rows and limits still lack the variable and those caps.
    """
    blocks, limits = statement.constraints
    blocks = {
        name: Caps(tuple(map(OfAssets, block.measures))) if block.measures else block
        for name, block in blocks.items()
    }
    understated = OfAssets(amount) + Traded().times(-1.0)
    is_exact = statement.gain.linear and statement.traits.monotone
    caps = TradedAmount((understated,) if is_exact else (understated, -understated))
    constraints = Constraints(blocks | {caps.name: caps}, limits)
    return statement._replace(loss=statement.loss.mapped(OfAssets), constraints=constraints)


def lift_trading(statement: Statement, trading: Distance) -> Statement:
    """Add the amount traded as a last variable: at least 0, in no row, a cost in the returns."""
    amount, unit = normalise_rates(trading)
    lifted = lift_measures(statement, amount)
    blocks, limits = lifted.constraints
    dtype = limits["lower"].dtype

    def append(array: Any, value: Any) -> Array:
        return jnp.concatenate([array, jnp.full((*array.shape[:-1], 1), value, dtype)], axis=-1)

    blocks = {
        name: replaced(block, matrix=append(block.matrix, 0)) if isinstance(block, Rows) else block
        for name, block in blocks.items()
    }
    limits = limits | {
        "lower": append(limits["lower"], 0),
        "upper": append(limits["upper"], jnp.inf),
        TradedAmount.name: jnp.zeros(len(blocks[TradedAmount.name].measures), dtype),
    }
    tables = {
        name: append(table, -unit if name == "returns" else 0)
        for name, table in statement.tables.items()
    }
    return lifted._replace(tables=tables, constraints=Constraints(blocks, limits))


def may_waste(statement: Statement) -> bool:
    """Whether the statement has trading costs, and overstating them could improve its optimum."""
    block = statement.constraints.blocks.get(TradedAmount.name)
    return block is not None and len(block.measures) > 1


@pytree
class EitherSide:
    """A method that solves with the amount traded relaxed upward, and if need be downward."""

    method: Method

    descends = False
    ends_on_vertex = False

    def lane_values(self, statement: Statement, rows: int, shares_data: bool) -> float:
        return self.method.lane_values(statement, rows, shares_data)

    def __call__(self, statement: Statement, start: Array) -> Result:
        """Solve each relaxation in turn, until the answer of one holds for the true amount.

        A relaxation keeps one of the two caps of ``TradedAmount``. Its answer stands if putting in
        the true amount raises neither the loss nor the violation of any cap beyond the tolerance.
        An unbounded answer must also truly trade at least half of what it claims. Infeasible and
        non-finite answers always stand.

        Under ROI each relaxation can end at an optimum of its own that does not stand. A solve with
        both caps then moves the start, and both are tried again. That solve proves nothing itself,
        since its model lets no trade change its sign.

        Returns:
            The first answer that stands, or else the start with the status ``UNPROVED``.
        """
        blocks, limits = statement.constraints
        name = TradedAmount.name

        def correct_amount(variables: Array) -> Array:
            return variables.at[-1].add(blocks[name].measures[0].value(on_shares(variables)))

        def loss_and_violations(variables: Array) -> Array:
            at = statement.payoff(variables)
            caps = [cap.measure.value(at) - cap.limit for cap in statement.constraints.caps]
            return jnp.stack([statement.loss.value(at), *(jnp.maximum(each, 0) for each in caps)])

        @jax.jit
        def attempt(number: Array, start: Array) -> tuple[Result, Array, Array]:
            """The answer under the caps of one attempt, whether it stands, and the next start."""
            is_kept = jnp.array(KEPT_CAPS)[number]
            kept = {name: jnp.where(is_kept, limits[name], jnp.inf)}
            relaxed = statement._replace(constraints=Constraints(blocks, limits | kept))
            result = self.method(relaxed, start)
            true = correct_amount(result.shares)
            sizes = jnp.where(result.scale.slopes > 0, result.scale.slopes, result.scale.gain_scale)
            allowed = loss_and_violations(result.shares) + tolerances(start).gap * sizes
            stands = jnp.all(loss_and_violations(true) <= allowed)
            stands &= (result.status != Status.UNBOUNDED) | (true[-1] >= result.shares[-1] / 2)
            stands |= (result.status == Status.INFEASIBLE) | (result.status == Status.NON_FINITE)
            stands &= ~jnp.all(is_kept)
            start = jnp.where(jnp.all(is_kept) & (result.status == Status.CONVERGED), true, start)
            failed = result._replace(shares=start, status=jnp.int32(UNPROVED))
            return choose(stands, result, failed), stands, start

        # The state is the answer, whether it stands, the start and the number of the next attempt.
        # A loop compiles the method once for them all.
        shapes = jax.eval_shape(attempt, jnp.int32(0), start)[:2]
        blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        first: tuple[Any, ...] = (*blank, correct_amount(start), jnp.int32(0))
        return lax.while_loop(
            lambda state: ~state[1] & (state[3] < len(KEPT_CAPS)),
            lambda state: (*attempt(state[3], state[2]), state[3] + 1),
            first,
        )[0]
