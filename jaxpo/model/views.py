"""Probabilities under which some assets have given means: entropy pooling (Meucci, 2008).

The nearest in relative entropy are the old ones times ``exp(deviations @ multipliers)``. Newton's
method finds the multipliers, which minimise the logarithm of that sum.
"""

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing
from jaxpo.model.numbers import rounded_toward

MAX_POOLING_STEPS = 200
# A view is met to this part of its asset's standard deviation.
MET_WITHIN = 1e-11


def pooled(table: np.ndarray, prior: np.ndarray, means: np.ndarray) -> np.ndarray | None:
    """The probabilities under which the columns have these means; None if there are none."""
    spread = np.sqrt(prior @ (table - prior @ table) ** 2)
    size = np.maximum(spread, 1e-4 * np.abs(table).max(axis=0)) + np.finfo(float).tiny
    deviations, logits = (table - means) / size, np.log(prior)

    def normalised(logits: np.ndarray) -> tuple[np.ndarray, float]:
        weights = np.exp(logits - logits.max())
        return weights / weights.sum(), logits.max() + np.log(weights.sum())

    chances, dual = normalised(logits)
    for _ in range(MAX_POOLING_STEPS):
        miss = chances @ deviations
        if np.abs(miss).max() <= MET_WITHIN:
            return chances
        # Minus the dual bounds the relative entropy from below, and no probabilities have more.
        if dual < np.log(prior.min()) - 1:
            return None
        centred = deviations - miss
        hessian = centred.T @ (chances[:, None] * centred) + 1e-13 * np.eye(means.size)
        step = np.linalg.solve(hessian, -miss)
        for length in 0.5 ** np.arange(60):
            chances, reached = normalised(logits + length * (deviations @ step))
            if reached <= dual + 1e-4 * length * (miss @ step) + 1e-14 * (1 + abs(dual)):
                break
        logits, dual = logits + length * (deviations @ step), reached
    return None


def nearest_view(table: np.ndarray, prior: np.ndarray, means: np.ndarray) -> float | None:
    """The mean of the last column that is nearest to its view, where the other views hold."""
    others = pooled(table[:, :-1], prior, means[:-1]) if means.size > 1 else prior
    if others is None:
        return None
    inside, outside = float(others @ table[:, -1]), float(means[-1])
    for _ in range(30):
        middle = (inside + outside) / 2
        possible = pooled(table, prior, np.append(means[:-1], middle)) is not None
        inside, outside = (middle, outside) if possible else (inside, middle)
    return inside


def impossible_views(table: np.ndarray, prior: np.ndarray, views: pd.Series) -> InputError:
    """The error that names views which conflict, and the nearest mean that would do."""
    means, lows, highs = views.to_numpy(), table.min(axis=0), table.max(axis=0)
    for place in np.flatnonzero((means < lows) | (means > highs))[:1]:
        return InputError(
            f"no probabilities give {listing([views.index[place]])} a mean of {means[place]:.6g}: "
            f"its returns run from {lows[place]:.6g} to {highs[place]:.6g}. Choose a mean between "
            "those, or shift the returns with with_means."
        )
    kept = list(range(means.size))
    for place in range(means.size):  # what is left is a set that conflicts, with none to spare
        fewer = [each for each in kept if each != place]
        kept = fewer if fewer and pooled(table[:, fewer], prior, means[fewer]) is None else kept
    nearest, last = nearest_view(table[:, kept], prior, means[kept]), kept[-1]
    assert nearest is not None
    nearest = rounded_toward(nearest, nearest - means[last])
    return InputError(
        f"no probabilities meet the views on {listing(views.index[kept])} together. Beside the "
        f"others, the nearest mean for {listing([views.index[last]])} is {nearest:.6g}, not "
        f"{means[last]:.6g}. Move that view, or shift the returns with with_means."
    )


def probabilities_for(table: np.ndarray, prior: np.ndarray, views: pd.Series) -> np.ndarray:
    """``pooled``, for a prior with zeros, or the error that says why there are none."""
    possible, chances = prior > 0, np.zeros_like(prior)
    found = pooled(table[possible], prior[possible], views.to_numpy())
    if found is None:
        raise impossible_views(table[possible], prior[possible], views)
    chances[possible] = found
    return chances
