"""A statement with a linear gain and piecewise-linear measures, as matrices.

The search under discrete limits builds its mixed-integer programs from this form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpo.core.distribution.hinges import Hinges, Payoff
from jaxpo.core.distribution.measure import Measure
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.statement import equality_rows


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
    rows: Any  # (M, N) the linear constraints are low <= rows @ x <= high
    low: Any  # (M,)
    high: Any  # (M,)
    lower: Any  # (N,) the bounds
    upper: Any  # (N,)


def linear_form(point: ArrayProblem) -> LinearForm:
    """The matrices of one point: the values and derivatives of its functions at the origin."""
    statement = point.statement()
    linear = statement.constraints.linear
    origin = jnp.zeros_like(linear.lower)

    def affine(function: Callable[[Payoff], Array], derivative: Any = jax.jacfwd) -> Affine:
        slopes = derivative(lambda shares: function(statement.payoff(shares)))(origin)
        return Affine(slopes, function(statement.payoff(origin)))

    def term(measure: Measure) -> LinearTerm:
        hinges = measure.hinges(statement.payoff(origin))
        families = [(each, affine(each.values)) for each in hinges]
        return LinearTerm(affine(lambda at: measure.smooth(at, None), jax.grad), families)

    high = linear.join(linear.limits)[statement.layout.general]
    equal = equality_rows(linear)
    return LinearForm(
        [term(measure) for measure in statement.measures],
        jnp.array([cap.limit for cap in statement.constraints.caps]),
        linear.normals(origin),
        jnp.full_like(high, -jnp.inf).at[equal].set(high[equal]),
        high,
        linear.lower,
        linear.upper,
    )
