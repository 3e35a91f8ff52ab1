"""Trading costs in the standard form: one more variable, the amount traded.

That variable returns minus the dearest rate in every scenario, and a cap holds it at or above the
true, weighted amount. Where a cost never lowers a measure, this relaxation is exact. Elsewhere a
solve may waste money on purpose, as a hedge; it is then repeated with the variable held at or below
the true amount.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpo.core.distribution.hinges import Hinges, Payoff
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.relative import Composed
from jaxpo.core.distribution.shares import Distance
from jaxpo.core.feasible.blocks import Block, Caps, Rows
from jaxpo.core.feasible.constraints import Constraints, on_shares
from jaxpo.core.pytree import choose, pytree, replaced
from jaxpo.core.solver.statement import Method, Result, Statement
from jaxpo.core.status import UNPROVED, Status
from jaxpo.core.tolerances import tolerances


@pytree
class OfAssets(Composed, internal=True):
    """A measure that does not see the last variable."""

    def view(self, at: Payoff) -> Payoff:
        return at._replace(shares=at.shares[:-1])

    def outside(self, hinges: Hinges, at: Payoff) -> Hinges:
        if not hinges.on_shares:
            return hinges
        return replaced(
            hinges, weight=jnp.pad(hinges.weight, (0, 1)), offset=jnp.pad(hinges.offset, (0, 1))
        )


@pytree
class Traded(Measure, internal=True):
    """The last variable."""

    traits = Distance.traits

    def value(self, at: Payoff) -> Array:
        return at.shares[-1]


@pytree
class TradedAmount(Caps):
    """The true amount less the variable is at most 0; and, if there is a second cap, at least 0."""

    # Projection onto so many facets is slow, and a penalty holds them as exactly.
    name, is_polyhedral = "traded", False


def in_dearest_rate(trading: Distance, xp: ModuleType = jnp) -> tuple[Distance, Any]:
    """The cost in units of the dearest rate, so that it is of order one; and that unit."""
    dearest = xp.max(lax.stop_gradient(trading.weights) if xp is jnp else trading.weights)
    unit = xp.where(dearest > 0, dearest, 1e-3)
    return Distance(trading.centre, trading.weights / unit), unit


def with_traded(shares: Array, trading: Distance) -> Array:
    """The shares, followed by the amount that they trade."""
    return jnp.append(shares, in_dearest_rate(trading)[0].value(on_shares(shares)))


def with_trading(statement: Statement, trading: Distance, xp: ModuleType) -> Statement:
    """The statement in one more variable. On the host only its shape and traits are of use."""
    amount, unit = in_dearest_rate(trading, xp)
    (blocks, limits), dtype = statement.constraints, statement.constraints.lower.dtype

    def appended(array: Any, value: Any) -> Any:
        return xp.concatenate([array, xp.full((*array.shape[:-1], 1), value, dtype)], axis=-1)

    def extended(block: Block) -> Block:
        if isinstance(block, Rows):
            return replaced(block, matrix=appended(block.matrix, 0))
        return Caps(tuple(map(OfAssets, block.measures))) if block.measures else block

    understated = OfAssets(amount) + Traded().times(-1.0)
    is_exact = statement.gain.linear and statement.traits.monotone
    caps = TradedAmount((understated,) if is_exact else (understated, -understated))
    blocks = {name: extended(block) for name, block in blocks.items()} | {caps.name: caps}
    limits = limits | {
        "lower": appended(limits["lower"], 0),
        "upper": appended(limits["upper"], np.inf),
        caps.name: xp.zeros(len(caps.measures), dtype),
    }
    tables = {
        name: table if xp is np else appended(table, -unit * (name == "returns"))
        for name, table in statement.tables.items()
    }
    constraints = Constraints(blocks, limits)
    return statement._replace(tables=tables, loss=OfAssets(statement.loss), constraints=constraints)


def may_waste(statement: Statement) -> bool:
    """Whether the statement has trading costs that it could pay to overstate."""
    block = statement.constraints.blocks.get(TradedAmount.name)
    return block is not None and len(block.measures) > 1


@pytree
class EitherSide:
    """A method that tries one relaxation of the amount traded, and then the other."""

    method: Method

    @property
    def descends(self) -> bool:
        return False

    @property
    def ends_on_vertex(self) -> bool:
        return False

    def matrix_rows(self, statement: Statement, constraints: int) -> int:
        return self.method.matrix_rows(statement, constraints)

    def __call__(self, statement: Statement, start: Array) -> Result:
        """Solve until the variable is the true amount, or might as well be."""
        (blocks, limits), name = statement.constraints, TradedAmount.name

        def truthful(variables: Array) -> Array:
            return variables.at[-1].add(blocks[name].measures[0].value(on_shares(variables)))

        def excess(variables: Array) -> Array:
            """The loss, and by how much each cap is broken."""
            at = statement.payoff(variables)
            caps = [cap.measure.value(at) - cap.limit for cap in statement.constraints.caps]
            return jnp.stack([statement.loss.value(at), *(jnp.maximum(each, 0) for each in caps)])

        @jax.jit
        def attempt(side: Array) -> tuple[Result, Array]:
            one = jnp.where(jnp.arange(2) == side, limits[name], jnp.inf)
            relaxed = statement._replace(constraints=Constraints(blocks, limits | {name: one}))
            result = self.method(relaxed, truthful(start))
            shares, sizes = truthful(result.shares), result.scale.slopes
            allowed = tolerances(start).gap * jnp.where(sizes > 0, sizes, result.scale.gain_scale)
            tight = jnp.all(excess(shares) <= excess(result.shares) + allowed)
            tight &= (result.status != Status.UNBOUNDED) | (shares[-1] >= result.shares[-1] / 2)
            final = tight | jnp.isin(
                result.status, jnp.array([Status.INFEASIBLE, Status.NON_FINITE])
            )
            failed = result._replace(shares=truthful(start), status=jnp.int32(UNPROVED))
            return choose(final, result, failed), final

        first = jnp.int32(0)
        blank = jax.tree.map(
            lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(attempt, first)
        )
        return lax.while_loop(
            lambda state: ~state[1] & (state[2] < 2),
            lambda state: (*attempt(state[2]), state[2] + 1),
            (*blank, first),
        )[0]
