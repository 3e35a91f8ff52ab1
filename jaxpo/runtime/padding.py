"""Pad problems to a few sizes, so that a changed problem seldom needs a new program.

A scenario of probability zero, an asset pinned at zero and an infinite limit change no answer.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxpo.core.feasible.blocks import Block
from jaxpo.core.pytree import widened
from jaxpo.core.solver.answer import Answer
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.solver.schedule import FEW_SCENARIOS
from jaxpo.core.solver.statement import Statement
from jaxpo.runtime.process import usable_cores

# A small problem that is solved once takes a hundred times as long to compile as to run, so all
# such problems get the same few sizes.
COARSE_SCENARIOS, COARSE_ASSETS, COARSE_ROWS = (256, FEW_SCENARIOS, 4096), (16, 128, 256), 16
# Tables of more numbers than this are not copied for the sake of more assets.
LARGEST_COPY = 2**22
# XLA shares a buffer with NumPy, instead of copying it, only at this alignment in bytes.
ALIGNMENT = 64


def padded_length(scenarios: int) -> int:
    """The next of a few lengths, a little longer."""
    step = 128 if 512 < scenarios < 1024 else 1 << max(3, scenarios.bit_length() - 4)
    return scenarios + -scenarios % step


def padded_width(assets: int) -> int:
    """The next round number, since many problems have one as it is."""
    step = 10 if assets <= 200 else 50 if assets <= 1000 else 250
    return assets + -assets % step


def padded_count(rows: int, least: int) -> int:
    """The next power of 2 for a few rows, and a little more for many."""
    return padded_length(rows) if rows > 64 else max(least, 2 ** math.ceil(math.log2(rows)))


def is_small(statement: Statement) -> bool:
    """Whether the coarse sizes suit a problem."""
    scenarios, assets = statement.shape
    return statement.is_convex and scenarios <= COARSE_SCENARIOS[-1] and assets <= COARSE_ASSETS[-1]


def padded_table(values: np.ndarray, shape: tuple[int, int] | None = None) -> np.ndarray:
    """A read-only, aligned copy. Further scenarios repeat the first, so that gains stay defined."""
    (scenarios, assets), threads = values.shape, usable_cores()
    length, width = shape or (padded_length(scenarios), assets)
    raw = np.empty(length * width + ALIGNMENT // 8)
    table = raw[-raw.ctypes.data % ALIGNMENT // 8 :][: length * width].reshape(length, width)
    table[:, assets:], table[scenarios:, :assets] = 0, values[0]
    if values.size <= LARGEST_COPY:
        table[:scenarios, :assets] = values
    else:  # most of the time goes to new pages, which each thread gets on its own
        parts = (np.array_split(each, threads) for each in (table[:scenarios, :assets], values))
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(np.copyto, *parts))
    table.flags.writeable = False
    return table


class Padding:
    """The way from a problem to its padded form, and back for the answers."""

    def __init__(
        self, problem: ArrayProblem, statement: Statement, spare: dict[str, Block] | None = None
    ) -> None:
        """With ``spare``, sizes are coarse, and those blocks are there even if they are idle."""
        (scenarios, assets), traits = problem.shape, statement.traits
        self.assets = self.width = assets
        self.counts = {
            each.slot: problem.limits[name].size for name, each in problem.blocks.items()
        }
        length, self.is_coarse = scenarios, spare is not None
        if self.is_coarse:
            self.width = min(size for size in COARSE_ASSETS if size >= assets)
            # Real data gets the fewest sizes. Without hinges, more scenarios slow no pivot.
            shortest = (
                0
                if self.width == COARSE_ASSETS[0]
                else 1
                if traits.families or traits.cones
                else -1
            )
            lengths = COARSE_SCENARIOS[shortest:]
            length = (
                min(size for size in lengths if size >= scenarios) if traits.paddable else length
            )
        elif scenarios * assets <= LARGEST_COPY:
            self.width = padded_width(assets)

        shape, least = (length, self.width), COARSE_ROWS if self.is_coarse else 4
        blocks = {
            name: block.padded(shape, lambda count: padded_count(count, least))
            for name, block in ((spare or {}) | problem.blocks).items()
        }
        tables = {
            name: table if table.shape == shape else padded_table(np.asarray(table), shape)
            for name, table in problem.tables.items()
        }
        probabilities = widened(problem.probabilities, length)
        trading, self.shape = problem.trading and problem.trading.padded(shape), shape
        self.common = ArrayProblem(
            tables, probabilities, problem.gain, blocks, problem.riskless_rate, trading
        )

    def shares(self, shares: np.ndarray) -> np.ndarray:
        """Portfolios with nothing in the further assets."""
        return widened(shares, self.width)

    def points(self, points: ArrayProblem) -> ArrayProblem:
        """The points on the padded data, with limits for the further constraints."""
        none, limits = np.zeros((*np.shape(points.budget), 0)), {}
        for name, block in self.common.blocks.items():
            limits[name] = widened(points.limits.get(name, none), *block.filling(self.width))
        risk, extra = (each and each.padded(self.shape) for each in (points.risk, points.extra))
        if self.is_coarse:  # a parameter that the kind fixes is one number for all points
            risk = jax.tree.map(
                lambda leaf: leaf if np.ndim(leaf) else np.full(none.shape[:-1], leaf),
                risk.generalised(),
            )
        chances = jax.tree.map(lambda each: widened(each, self.shape[0]), points.own_probabilities)
        own = points._replace(limits=limits, risk=risk, extra=extra, own_probabilities=chances)
        return self.common.with_settings(own.settings)

    def answers(self, answers: Answer) -> Answer:
        """The answers without what was added."""
        multipliers = {
            name: answers.multipliers[name][:, :size] for name, size in self.counts.items()
        }
        return answers._replace(weights=answers.weights[:, : self.assets], multipliers=multipliers)
