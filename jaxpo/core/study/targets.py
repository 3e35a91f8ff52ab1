"""The built-in targets, from a traced PDF."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpo.core.distribution.discrepancies import TargetDensity
from jaxpo.core.solver.arguments import as_number, compiled
from jaxpo.core.study import reshaping
from jaxpo.core.study.portfolio import PDF
from jaxpo.errors import expect


def _numbers(pdf: PDF, **values: ArrayLike) -> list[Array]:
    """The arguments of a target, in the precision of its PDF."""
    expect(pdf, PDF, "pdf", "the result of core.gain_pdf")
    return [as_number(value, name, pdf.gains.dtype) for name, value in values.items()]


def _mix(pdf: PDF, bumps: reshaping.Bumps, extra: Array, edges: tuple[Any, Any]) -> TargetDensity:
    """The target on the PDF's grid or, if the bumps reach beyond it, on as many points that do."""
    low, high = bumps.ends
    first, last = pdf.grid[0], pdf.grid[-1]
    ends = jnp.minimum(first, low), jnp.maximum(last, high)
    wider = jnp.linspace(*ends, pdf.grid.size, dtype=pdf.grid.dtype)
    pdf = pdf.on_grid(jnp.where((low < first) | (high > last), wider, pdf.grid))
    density = bumps.mixed_into(pdf, bumps.fraction_for(extra))
    weight = reshaping.region_weight(pdf.grid, [(*edges, bumps.softness)])
    return TargetDensity(pdf.grid, density, weight, pdf.bandwidth, pdf.kernel)


@compiled
def _boost_high_gains(pdf: PDF, above: Array, extra: Array) -> TargetDensity:
    return _mix(pdf, reshaping.bump_above(pdf, above), extra, (above, math.inf))


@compiled
def _boost_band(pdf: PDF, above: Array, below: Array, extra: Array) -> TargetDensity:
    return _mix(pdf, reshaping.bump_between(pdf, above, below), extra, (above, below))


@compiled
def _trim_losses(pdf: PDF, below: Array, remove: Array) -> TargetDensity:
    softness = reshaping.SOFTNESS * reshaping.gain_scale(pdf)
    weight = reshaping.region_weight(pdf.grid, [(-math.inf, below, softness)])
    density = reshaping.trim_tail(pdf, below, weight).mixed_into(pdf, remove)
    return TargetDensity(pdf.grid, density, weight, pdf.bandwidth, pdf.kernel)


def boost_high_gains(pdf: PDF, *, above: ArrayLike, extra: ArrayLike) -> TargetDensity:
    """``jaxpo.boost_high_gains``, differentiable in every argument.

    Args:
        pdf: From ``core.gain_pdf``. The target's grid has as many points, but may reach further.
        above: The gain from which outcomes count as high.
        extra: The probability to add there.

    Returns:
        ``grid``, ``density``, ``weight`` and ``bandwidth``. The density is NaN if the mixture
        cannot add that much.

    Example:
        >>> import jaxpo
        >>> arrays = jaxpo.Problem(jaxpo.datasets.energy().scenarios).to_jax()
        >>> pdf = jaxpo.core.gain_pdf(arrays, 1 / 40, 1.0)
        >>> target = boost_high_gains(pdf, above=1.2, extra=0.1)
        >>> round(float(jnp.trapezoid(target.density, target.grid)), 3)
        1.0
    """
    return _boost_high_gains(pdf, *_numbers(pdf, above=above, extra=extra))


def boost_band(pdf: PDF, *, above: ArrayLike, below: ArrayLike, extra: ArrayLike) -> TargetDensity:
    """``jaxpo.boost_band``, differentiable in every argument.

    Args:
        pdf: From ``core.gain_pdf``. The target's grid has as many points, but may reach further.
        above: The lower end of the band.
        below: The upper end.
        extra: The probability to add there.

    Returns:
        ``grid``, ``density``, ``weight`` and ``bandwidth``. The density is NaN if the band is
        empty, or the mixture cannot add that much.

    Example:
        >>> import jaxpo
        >>> arrays = jaxpo.Problem(jaxpo.datasets.energy().scenarios).to_jax()
        >>> pdf = jaxpo.core.gain_pdf(arrays, 1 / 40, 1.0)
        >>> boost_band(pdf, above=1.1, below=1.2, extra=0.1).weight.shape
        (512,)
    """
    return _boost_band(pdf, *_numbers(pdf, above=above, below=below, extra=extra))


def trim_losses(pdf: PDF, *, below: ArrayLike, remove: ArrayLike) -> TargetDensity:
    """``jaxpo.trim_losses``, differentiable in every argument.

    Args:
        pdf: From ``core.gain_pdf``. The target has its grid.
        below: The gain under which outcomes count as losses.
        remove: The probability to take away there.

    Returns:
        ``grid``, ``density``, ``weight`` and ``bandwidth``. The density is NaN if there is not that
        much to remove.

    Example:
        >>> import jaxpo
        >>> arrays = jaxpo.Problem(jaxpo.datasets.energy().scenarios).to_jax()
        >>> pdf = jaxpo.core.gain_pdf(arrays, 1 / 40, 1.0)
        >>> bool(jnp.isnan(trim_losses(pdf, below=1.05, remove=0.99).density).all())
        True
    """
    return _trim_losses(pdf, *_numbers(pdf, below=below, remove=remove))
