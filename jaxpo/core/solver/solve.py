"""The whole solver as one traceable, differentiable function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpo.core.distribution.gains import Gain
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.distribution.traced import is_foreign, static_parts, traced
from jaxpo.core.feasible.blocks import Block
from jaxpo.core.functions import digest_of, to_second_order
from jaxpo.core.precision import full_precision
from jaxpo.core.solver.derivatives import anchored, moving_loss, moving_optimum
from jaxpo.core.solver.lanes import solve_statement
from jaxpo.core.solver.statement import Point, Shared, Statement, statement_at
from jaxpo.core.status import Status, first_status


class Levels(NamedTuple):
    """The levels that users may differentiate by name. Absolute ones are in the budget's money."""

    lower: Any  # (N,)
    upper: Any  # (N,)
    capacity: Any  # (N,) absolute: capacity times unit price
    rows: Any  # (M,)
    turnover: Any  # (T,)


class ArrayProblem(NamedTuple):
    """What ``Problem.to_jax()`` returns: a pytree of floats, so ``jax.grad`` accepts it whole."""

    tables: dict[str, Array]  # (S, N) each: "returns", "costs" and features, as the gain needs
    probabilities: Array  # (S,)
    gain: Gain
    risk: Measure
    extra: Measure | None
    blocks: dict[str, Block]
    limits: Levels
    other_limits: dict[str, Array]

    @staticmethod
    def of(shared: Shared, point: Point) -> "ArrayProblem":
        """The problem at ``point``, less its risk aversion and budget."""
        others = dict(point.levels)
        named = Levels._make(others.pop(name, point.levels["lower"][:0]) for name in Levels._fields)
        tables, probabilities, gain, blocks = shared
        return ArrayProblem(
            tables, probabilities, gain, point.risk, point.extra, blocks, named, others
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of scenarios and of assets."""
        return self.probabilities.shape[0], self.limits.lower.shape[0]

    @property
    def is_convex(self) -> bool:
        """Whether every local optimum is global."""
        return self.at(0.5, 1.0).is_convex

    def at(self, risk_aversion: ArrayLike, budget: ArrayLike) -> Statement:
        """The problem to solve at one point."""
        levels = self.limits._asdict() | self.other_limits
        return statement_at(
            Shared(self.tables, self.probabilities, self.gain, self.blocks),
            Point(risk_aversion, budget, self.risk, self.extra, levels),
        )


class Optimum(NamedTuple):
    """What ``core.solve`` returns. Unless the status is 0, the rest is NaN, derivatives too."""

    weights: Array
    objective: Array
    mean: Array
    risk: Array
    status: Array


def _present_digest(problem: ArrayProblem) -> str:
    """What the classes that the user defined compute now; nothing if there are none."""
    if not any(map(is_foreign, static_parts(jax.tree.structure(problem)))):
        return ""

    def values(problem: ArrayProblem, shares: Array) -> Array:
        statement = problem.at(0.5, 1.0)
        at = statement.payoff(shares)
        return jnp.stack([measure.value(at) for measure in statement.measures])

    return digest_of(to_second_order(values), problem, problem.limits.lower)


@functools.partial(jax.jit, static_argnames="digest")
@full_precision
def _solve(
    problem: ArrayProblem, risk_aversion: Array, budget: Array, start: Array, digest: str
) -> Optimum:
    statement = problem.at(risk_aversion, budget)
    meaningless = ~((risk_aversion >= 0) & (risk_aversion <= 1) & (budget > 0))
    # Every method gives up at once on a start that is not finite.
    fixed, start = lax.stop_gradient((statement, jnp.where(meaningless, jnp.nan, start)))
    result = solve_statement(fixed, start)
    status = first_status((meaningless, Status.NON_FINITE), otherwise=result.status)

    unknowns, anchor = anchored(fixed, result._replace(status=status))
    unknowns = moving_optimum(unknowns, statement, anchor)
    at = statement.payoff(unknowns[: start.size])
    loss = fixed.loss.value(fixed.payoff(result.shares, result.totals))
    loss = moving_loss(loss, unknowns, statement, anchor)
    figures = at.shares, -loss, at.probabilities @ at.gains, problem.risk.value(at)
    return Optimum._make([*(anchor.valid * figure for figure in figures), status])


def solve(
    problem: ArrayProblem,
    risk_aversion: ArrayLike,
    budget: ArrayLike,
    *,
    start: ArrayLike | None = None,
) -> Optimum:
    """Maximise ``(1 - a) * mean - a * risk``, inside your own ``jit``, ``vmap`` and ``grad``.

    Every field but the status is differentiable, forward and in reverse, in the risk aversion,
    the budget, each leaf of ``problem`` and what a custom function closes over. At a kink the
    derivative is that of the active set on which the solver ended: for the objective, a value
    between the one-sided derivatives. An optimum on a corner of a custom function gets the status
    ``MAX_STEPS`` here.
    Under ``vmap``, nested or not, all lanes are solved as one batch by a method that suits it.

    Args:
        problem: From ``Problem.to_jax()``. Its dtype is that of the whole solve.
        risk_aversion: a, from 0 to 1.
        budget: Positive. Outside these ranges the status is ``NON_FINITE``.
        start: Shares to start from; equal by default. It matters if the problem is not convex.
    """
    dtype, assets = jnp.result_type(*problem.tables.values()), problem.shape[1]
    start = jnp.full(assets, 1 / assets) if start is None else jnp.asarray(start)
    problem = traced(problem, problem.shape[0], dtype)
    data = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype), (problem, risk_aversion, budget, start)
    )
    return _solve(*data, _present_digest(data[0]))
