"""More scenarios from a smoothed copy of a few, with the same means and covariances.

Each new row is a parent scenario, drawn toward the mean by ``sqrt(1 - h^2)``, plus ``h`` times
normal noise with the scenarios' own covariance: a smoothed bootstrap that keeps the variance.
"""

from typing import NamedTuple

import numpy as np

from jaxpo.errors import InputError
from jaxpo.model.numbers import number, whole
from jaxpo.model.tables import Tables
from jaxpo.runtime import sizes

# With fewer scenarios than this for each column, an optimizer fits their noise.
ENOUGH_PER_COLUMN = 4
# Directions with less spread than this part of the largest are rounding errors.
NEGLIGIBLE = 1e-10
# A column that is never negative stays above this part of its least value.
FLOOR = 0.5
MOST_ROUNDS = 30


class Resampling(NamedTuple):
    """The arguments of ``Scenarios.resampled``."""

    rows: int
    smoothing: float | str
    seed: int


def effective_count(probabilities: np.ndarray) -> float:
    """The number of equally likely scenarios that hold as much information."""
    return float(1 / (probabilities @ probabilities))


def automatic_smoothing(scenarios: float, columns: int) -> float:
    """Scott's bandwidth for one gain; nearer to 1 the fewer scenarios there are for each column."""
    crowded = 1 / np.hypot(1, scenarios / (ENOUGH_PER_COLUMN * max(columns, 1)))
    return float(max(1 / np.hypot(1, scenarios**0.2 / 1.06), crowded))


def parents_of(
    probabilities: np.ndarray, rows: int, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """The parent of each new row, and its probability. Given room, no scenario is passed over."""
    kept = rows >= probabilities.size
    draws = rows - probabilities.size * kept
    drawn = np.searchsorted(np.cumsum(probabilities), (np.arange(draws) + offset) / max(draws, 1))
    counts = (
        np.bincount(np.minimum(drawn, probabilities.size - 1), minlength=probabilities.size) + kept
    )
    parents = np.repeat(np.arange(probabilities.size), counts)
    return parents, probabilities[parents] / counts[parents] if kept else np.full(rows, 1 / rows)


def whitened(scores: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The nearest scores with mean 0 and, if there are rows enough, with unit covariance."""
    scores = scores - probabilities @ scores
    if len(scores) <= 2 * scores.shape[1]:
        return scores
    variances, axes = np.linalg.eigh(scores.T @ (probabilities[:, None] * scores))
    return scores @ (axes / np.sqrt(np.maximum(variances, NEGLIGIBLE))) @ axes.T


def smoothed_tables(tables: Tables, options: Resampling) -> tuple[Tables, float]:
    """New tables, and the smoothing that they got. Columns other than returns keep their sign."""
    possible = tables.probabilities > 0
    chances, rows = tables.probabilities[possible], whole(options.rows, "rows", 2)
    if chances.size < 2:
        raise InputError("one scenario shows no spread, so there is nothing to resample.")
    values = np.hstack([table[possible] for table in tables.values()])
    sizes.check_size(
        "the new scenarios", rows * values.shape[1], sizes.TABLE, 50.0 * rows * values.shape[1]
    )
    constant = np.ptp(values, axis=0) == 0
    mean = np.where(constant, values[0], chances @ values)
    scale = np.where(constant, 0, np.sqrt(chances @ (values - mean) ** 2))
    standard = (values - mean) / np.where(constant, 1, scale)
    _, spreads, axes = np.linalg.svd(np.sqrt(chances)[:, None] * standard, full_matrices=False)
    spreads, axes = (each[spreads > NEGLIGIBLE * spreads[0]] for each in (spreads, axes))

    noise = automatic_smoothing(effective_count(chances), spreads.size)
    if not (isinstance(options.smoothing, str) and options.smoothing == "auto"):
        noise = number(options.smoothing, "smoothing, unless it is 'auto',", low=0, high=1)
    generator = np.random.default_rng(whole(options.seed, "seed", 0))
    parents, probabilities = parents_of(chances, rows, generator.uniform(0.01, 0.99))
    scores = np.sqrt(1 - noise**2) * (standard @ axes.T / spreads)[parents]
    # Noise in opposite pairs adds no skewness, which an optimizer would take for real.
    draws = generator.standard_normal(((rows + 1) // 2, 1, spreads.size))
    scores += noise * (draws * [[1], [-1]]).reshape(rows + rows % 2, spreads.size)[:rows]

    signed = np.repeat([name == "returns" for name in tables], values.shape[1] // len(tables))
    least = values.min(axis=0)
    floor = np.where(signed | (least < 0), -np.inf, FLOOR * least)
    # Alternate between the moments and the floor. The floor has the last word.
    for _ in range(MOST_ROUNDS):
        drawn = mean + (whitened(scores, probabilities) * spreads) @ axes * scale
        if not (drawn < floor).any():
            break
        # Reflected, since values piled on the floor would be under it again after the next round.
        drawn = np.where(drawn < floor, 2 * floor - drawn, drawn)
        scores = (drawn - mean) / np.where(constant, 1, scale) @ axes.T / spreads
    return Tables(
        dict(zip(tables, np.hsplit(drawn, len(tables)), strict=True)), probabilities
    ), noise
