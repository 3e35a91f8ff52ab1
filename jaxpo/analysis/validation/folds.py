"""Deal scenarios into folds, so that each can be judged by a decision that did not see it."""

from collections.abc import Iterator

import numpy as np

from jaxpo.analysis.optimum.readings import gains_of
from jaxpo.errors import InputError
from jaxpo.model.numbers import whole
from jaxpo.model.problem import Problem


class Folds:
    """Several dealings of the scenarios that were observed, which resampled ones are not.

    Attributes:
        observed: The problem on those scenarios.
        count: The number of folds in a dealing.
        units: The block of each scenario, from 0; -1 if it cannot happen.
        dealt: For each dealing and scenario, the row of ``training`` that leaves it out.
        training: One row of probabilities for each fold of each dealing.
    """

    def __init__(
        self, problem: Problem, folds: int, *, repeats: int = 1, block: int = 1, seed: int = 0
    ) -> None:
        self.problem, (scenarios, self.smoothing) = problem, problem.scenarios.source
        self.observed = problem.replace(scenarios=scenarios) if self.smoothing else problem
        self.probabilities = scenarios.tables.probabilities
        possible = self.probabilities > 0
        self.units = np.where(possible, (np.cumsum(possible) - 1) // whole(block, "block"), -1)
        count = self.units.max() + 1
        if whole(folds, "folds", 2) > count:
            what = "scenarios" if block == 1 else f"blocks of {block} scenarios"
            raise InputError(f"{folds} folds need as many {what}, but there are {count}.")
        self.count = folds
        self.seed = whole(seed, "seed", 0)
        generator = np.random.default_rng(seed)
        places = np.empty((whole(repeats, "repeats"), count), int)
        for number, row in enumerate(places):
            row[generator.permutation(count)] = number * folds + np.arange(count) % folds
        self.dealt = np.where(possible, places[:, self.units], -1)
        rows = np.arange(repeats * folds)
        kept = np.where(self.dealt[rows // folds] == rows[:, None], 0, self.probabilities)
        self.training = kept / kept.sum(axis=1, keepdims=True)

    def problems(self) -> Iterator[Problem]:
        """The problem without each fold, resampled anew if it was resampled."""
        for probabilities in self.training:
            scenarios = self.observed.scenarios.reweighted(probabilities)
            if self.smoothing:
                scenarios = scenarios.resampled(*self.smoothing)
            yield self.problem.replace(scenarios=scenarios)

    def held_out(self, weights: np.ndarray) -> np.ndarray:
        """Each scenario's gain under the portfolio that did not see it, for each dealing solved."""
        gains = np.array([gains_of(self.observed, shares) for shares in weights])
        return gains[self.dealt[: len(weights) // self.count], np.arange(self.probabilities.size)]

    def bootstrap(self, draws: int) -> Iterator[np.ndarray]:
        """The probabilities under each of some draws of the blocks, with replacement."""
        blocks, generator = self.units.max() + 1, np.random.default_rng([self.seed, 1])
        for _ in range(draws):
            counts = generator.multinomial(blocks, np.full(blocks, 1 / blocks))
            chances = counts[self.units] * self.probabilities
            yield chances / chances.sum()
