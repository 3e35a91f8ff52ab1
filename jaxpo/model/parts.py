"""The plain form into which every constraint converts itself."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from jaxpo.core.feasible.blocks import Block

Side = Literal["lower", "upper", "both"]
SIDE_WORDS = {"lower": "at least", "upper": "at most", "both": "exactly"}
# How far a row, scaled to a largest coefficient of 1, may be broken and still count as met.
MET = 1e-9
# The name of the lower bounds of 0 that the user did not state.
LONG_ONLY = "long only"


@dataclass(frozen=True)
class Part:
    """One side of one constraint: a block, and a limit for each of its items.

    Attributes:
        name: The name of the constraint.
        side: Whether the limits are lower ones, upper ones or equalities.
        block: The left-hand sides. Parts whose blocks have the same name are stacked.
        values: The limits in the user's units, one for each item.
        items: The labels of the assets or rows; None for a single limit.
        factor: What the values are multiplied by to give the block's limits.
        whole: For a limit in shares, the most that a long-only portfolio can use of it.
        is_plain: Whether it limits shares or quantities, or their sum, and not some other unit.
        words: What precedes a limit in a sentence, if not the usual words for its side.
        counts: What the limit is a number of, such as "asset", if it is one.
        rule: The whole constraint in words, if its limit means nothing to the user.
        follows: Another part whose values it shares, so that the two are one limit to the user.
    """

    name: str
    side: Side
    block: Block
    values: np.ndarray
    items: pd.Index | None = None
    factor: np.ndarray | float = 1.0
    whole: float | None = None
    is_plain: bool = True
    words: str = ""
    counts: str = ""
    rule: str = ""
    follows: "Part | None" = None

    @property
    def side_words(self) -> str:
        """Such as "at most"."""
        return self.words or SIDE_WORDS[self.side]

    def scale(self, budget: float) -> np.ndarray:
        """For each item, the factor from the user's units to those of the polytope."""
        return np.broadcast_to(self.factor, self.values.size) / (budget if self.absolute else 1)

    @property
    def is_count(self) -> bool:
        """Whether it limits which assets are held, so that only whole numbers matter."""
        return bool(self.counts or self.rule)

    @property
    def tightens_with_budget(self) -> bool:
        """Whether quantities that meet it may break it at a larger budget, as a floor in shares."""
        if self.absolute or self.is_count or self.block.measures:
            return False
        room = self.block.sense * self.values * self.factor
        return bool((room != 0 if self.block.equal else room < 0).any())

    @property
    def is_share(self) -> bool:
        """Whether the limits are shares of the budget."""
        return self.is_plain and not self.absolute

    @property
    def is_quantity(self) -> bool:
        """Whether the limits are quantities of the assets."""
        return self.is_plain and self.absolute

    @property
    def absolute(self) -> bool:
        """Whether the limits are in the money of the budget."""
        return bool(np.any(self.block.absolute))
