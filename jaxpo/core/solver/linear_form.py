"""A statement with a linear gain and piecewise-linear measures, as matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.hinges import Hinges, Payoff
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.solver.problem import ArrayProblem


class Affine(NamedTuple):
    """``slopes @ x + offset``."""

    slopes: Any
    offset: Any


class LinearTerm(NamedTuple):
    """A measure: its smooth part, and each family of hinges with the values that it acts on."""

    smooth: Affine
    families: list[tuple[Hinges, Affine]]


class LinearForm(NamedTuple):
    """Minimise the first term. The variables are those of the statement: the shares come first."""

    terms: list[LinearTerm]
    caps: Any  # the limit on each term after the first
    rows: Any  # (M, N)
    low: Any  # (M,)
    high: Any  # (M,)
    lower: Any  # (N,)
    upper: Any  # (N,)


def linear_form(point: ArrayProblem) -> LinearForm:
    """The matrices of one point."""
    statement = point.statement()
    constraints, linear = statement.constraints, statement.constraints.linear
    origin = jnp.zeros_like(constraints.lower)

    def affine(function: Callable[[Payoff], Array], derivative: Any = jax.jacfwd) -> Affine:
        slopes = derivative(lambda shares: function(statement.payoff(shares)))(origin)
        return Affine(slopes, function(statement.payoff(origin)))

    def term(measure: Measure) -> LinearTerm:
        families = [
            (each, affine(each.values)) for each in measure.hinges(statement.payoff(origin))
        ]
        return LinearTerm(affine(lambda at: measure.smooth(at, None), jax.grad), families)

    high = linear.join(linear.limits)[2 * origin.size :]
    equal = jnp.array(linear.equalities, int) - 2 * origin.size
    return LinearForm(
        [term(measure) for measure in statement.measures],
        jnp.array([cap.limit for cap in constraints.caps]),
        linear.normals(origin),
        jnp.full_like(high, -jnp.inf).at[equal].set(high[equal]),
        high,
        constraints.lower,
        constraints.upper,
    )
