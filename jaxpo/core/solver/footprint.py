"""Estimates of the memory that one lane of a batch takes, in float64.

The factors here and in each method's ``lane_values`` were fitted to what XLA allots on a GPU.
``python -m benchmarks.compiled`` checks that the estimates are within a factor of 2 of that.
"""

from typing import NamedTuple

from jaxpo.core.hardware import CPU
from jaxpo.core.solver.statement import Method, Statement


class Sharing(NamedTuple):
    """What is the same in all lanes, and so is held once."""

    tables: bool = True
    probabilities: bool = True


def count_rows(statement: Statement) -> int:
    """The general rows of a subproblem, but for hinges on the gains. A cap may have N hinges."""
    constraints = statement.constraints
    return constraints.row_count + statement.shape[1] * len(constraints.caps)


def guess_bytes(statement: Statement, kind: str) -> int:
    """For the first guess on a device of this kind."""
    scenarios, assets = statement.shape
    traits = statement.traits
    vectors = 0.8 * len(statement.tables) + 0.5 * statement.gain.curved
    vectors += 2 * (traits.has_surrogate or traits.ranked)
    if kind == CPU:  # it keeps the intermediate vectors that a GPU's kernels fuse away
        vectors = 12
    projection = 20 * assets if statement.constraints.polytope.is_box else 1.5 * assets**2
    return int(8 * (vectors * scenarios + projection))


def lane_bytes(statement: Statement, method: Method, sharing: Sharing) -> int:
    """For a solve by ``method``."""
    scenarios, assets = statement.shape
    rows = count_rows(statement)
    own_tables = 0 if sharing.tables else scenarios * assets * len(statement.tables)
    of_method = method.lane_values(statement, rows, shares_data=all(sharing))
    return int(8 * (of_method + own_tables + 20 * (rows + assets)))
