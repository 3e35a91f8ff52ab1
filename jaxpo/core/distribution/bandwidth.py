"""The default bandwidth and grid of a kernel density estimate, in NumPy or in a trace."""

from typing import Any

from jaxpo.core.distribution.moments import deviation
from jaxpo.core.precision import namespace
from jaxpo.core.tolerances import tolerances
from jaxpo.errors import InputError, listing

GRID_POINTS = 512
GRID_MARGIN = 5  # the bandwidths by which a default grid extends beyond the gains
RULES = ("scott", "silverman")


def check_rule(rule: str) -> str:
    """Refuse a bandwidth that is text, but names no rule of thumb."""
    if rule not in RULES:
        raise InputError(
            f"the bandwidth must be a positive number or one of {listing(RULES)}, not {rule!r}."
        )
    return rule


def rule_of_thumb(gains: Any, probabilities: Any, rule: str | None = None) -> Any:
    """A bandwidth for some gains.

    With s their standard deviation and n = 1 / sum(probabilities^2), Scott's rule (the default) is
    1.06 s n^(-1/5), and Silverman's 0.9 min(s, interquartile range / 1.34) n^(-1/5).

    Returns:
        That, or for constant gains the least part of their size that a grid resolves.
    """
    xp = namespace(gains, probabilities)
    std = deviation(gains, probabilities)
    width = 1.06 * std
    if rule == "silverman":
        order = xp.argsort(gains)
        levels = xp.cumsum(probabilities[order])
        quartiles = xp.searchsorted(levels / levels[-1], xp.asarray([0.25, 0.75], levels.dtype))
        low, high = gains[order[quartiles]]
        # Where the middle half of the gains is tied, its range says nothing of their dispersion.
        width = 0.9 * xp.where(high - low > 1e-3 * std, xp.minimum(std, (high - low) / 1.34), std)
    size = probabilities @ abs(gains)
    floor = 10 * tolerances(gains).feasible * xp.where(size == 0, 1, size)
    return xp.maximum(width * (probabilities @ probabilities) ** 0.2, floor)
