"""Which method follows which, and how many lanes each takes at a time."""

import dataclasses
import enum
import math
from typing import NamedTuple

from jaxpo.core.solver.bundle.method import Bundle
from jaxpo.core.solver.interior_point.method import InteriorPoint
from jaxpo.core.solver.sequential.method import Sequential
from jaxpo.core.solver.sequential.subsolvers import INTERIOR_POINT, INTERIOR_THEN_PIVOTS, PIVOTS
from jaxpo.core.solver.statement import Method, Statement
from jaxpo.core.solver.trading import EitherSide, may_waste

# Up to this many scenarios, a method on all of them is as quick as the first-order stage alone.
FEW_SCENARIOS = 1024
# A point that needs a larger working set gets one this many times the size.
WIDER = 8
# First-order steps: to find the scenarios near the threshold, to smooth a random start, and to
# reach a surrogate's optimum.
SCREENED_STEPS, SMOOTHING_STEPS, SURROGATE_STEPS = 12, 20, 150
ROUGH_ROUNDS = 40
# Few optima have more shares between their bounds than this, however many assets there are.
FEWEST_COLUMNS = 128
# The most numbers in the table of outer products that the lanes of the interior point share.
LARGEST_TABLE = 2**23
# On an accelerator, the lanes that a wide batch leaves over go on this many at a time.
LEFTOVER_WIDTH = 16
# On a CPU the interior point needs this many lanes, and at most this much work (scenarios times
# assets squared) in each, to keep up with pivots. See "Wide batches" in docs/benchmarks.md.
FEWEST_LANES, MOST_WORK = 4, 2**18
# About 99 lanes in 100 need no more interior-point steps than this. Beyond this width, a CPU solves
# the others by pivots in less time than one more step of the whole batch takes.
USUAL_STEPS, PATIENT_WIDTH = 20, 256
# The interior point's offset from a start whose neighbourhood it is to stay in.
NEAR = 1e-3


class Aim(enum.Enum):
    """What a solve is for."""

    OPTIMUM = enum.auto()
    # The optimum near a good start, and no worse than it.
    DESCENT = enum.auto()
    # The same for a few points that have an answer already, and so are not worth a long search.
    ALTERNATIVE = enum.auto()
    # A better portfolio soon, for a caller that judges it afresh.
    PROGRESS = enum.auto()


class Setting(NamedTuple):
    """Where a batch is to run."""

    platform: str
    width: int  # the most lanes that may run side by side on a device
    memory: float  # the bytes that the lanes of one device may take together
    shares_tables: bool = True  # whether all lanes have the same scenarios
    compiles_lazily: bool = True  # whether a stage is compiled only once a lane needs it


class Stage(NamedTuple):
    """A method and its ``vmap`` width."""

    method: Method
    width: int


class Schedule(NamedTuple):
    """First-order steps, then stages. Each takes the lanes on which the one before gave up."""

    guess_steps: int
    guess_width: int
    stages: tuple[Stage, ...]


def working_size(statement: Statement) -> int:
    """How many scenarios a subproblem starts with, for each family of hinges."""
    scenarios, assets = statement.shape
    # Up to N + 1 scenarios tie at the optimum; those that a start misplaces grow with S.
    size = max(2 * assets + 128, int(0.7 * math.sqrt(scenarios * assets)), scenarios // 64)
    if statement.traits.ranked:
        return 2 * size
    few = scenarios <= max(2 * size, FEW_SCENARIOS)
    return scenarios if few or not statement.traits.families else size


def column_counts(statement: Statement) -> list[int]:
    """The numbers of assets to solve on while the rest are priced, in the order to try them."""
    scenarios, assets = statement.shape
    # A share on a kink has a multiplier there that only a subproblem with that share can tell.
    on_kinks = any(not cap.measure.traits.of_gains for cap in statement.constraints.caps)
    first = FEWEST_COLUMNS * (1 if scenarios <= FEW_SCENARIOS / 2 else 2)
    return [size for size in (first, 3 * first) if 2 * size < assets and not on_kinks]


def lane_bytes(statement: Statement, method: Method) -> int:
    """An upper estimate of the memory that one lane takes, in float64."""
    (scenarios, assets) = statement.shape
    traits = statement.traits
    constraints = statement.constraints
    rows = sum(constraints.limits[name].size for name in constraints.others) + assets * len(
        constraints.caps
    )
    vectors = 40 * (rows + 2 * assets + scenarios * max(1, traits.families))
    # The Hessian of a measure is built from one vector of gains for each asset.
    tables = 3 * scenarios * len(statement.tables) * (traits.curved or statement.gain.curved)
    return 8 * (vectors + (tables + method.matrix_rows(statement, rows)) * assets)


def in_lockstep(statement: Statement, setting: Setting, aim: Aim) -> Method | None:
    """The method under which all lanes do the same work, if there is one and it pays."""
    (scenarios, assets), traits, size = statement.shape, statement.traits, working_size(statement)
    # An interior path ends in the middle of tied optima, wherever it starts.
    if setting.width == 1 or not traits.convex or traits.ranked or aim is Aim.ALTERNATIVE:
        return None
    small = scenarios * assets**2 <= MOST_WORK and size == scenarios
    impatient = setting.platform == "cpu" and setting.width > PATIENT_WIDTH
    # The few points that a very wide batch goes back to would leave most of its lanes idle.
    few = impatient and aim is not Aim.OPTIMUM
    if setting.platform == "cpu" and (few or not small or setting.width < FEWEST_LANES):
        return None
    if size < scenarios:
        return Sequential(size, INTERIOR_POINT, statement.gain.curved, 12)
    products = math.comb(len(statement.tables) + 1, 2) * scenarios * math.comb(assets + 1, 2)
    return InteriorPoint(
        tabulated=setting.shares_tables and products <= LARGEST_TABLE,
        max_steps=USUAL_STEPS if impatient else 2 * USUAL_STEPS,
        offset=1.0 if aim is Aim.OPTIMUM else NEAR,
    )


def one_by_one(statement: Statement, setting: Setting, aim: Aim) -> list[Method]:
    """The methods that serve any single problem, from the quickest to the most robust."""
    scenarios, size, gain = statement.shape[0], working_size(statement), statement.gain
    if aim is Aim.PROGRESS:
        return [Sequential(size, PIVOTS, gain.curved, ROUGH_ROUNDS)]
    exact = statement.is_quadratic
    first = Sequential(size, PIVOTS, gain.curved, 25 if exact else 100)
    rounds = 25 if exact or aim is Aim.ALTERNATIVE else 500
    most = max(scenarios, WIDER * size) if statement.traits.ranked else scenarios
    last = Sequential(most, INTERIOR_THEN_PIVOTS, not gain.linear, rounds)
    priced = [dataclasses.replace(first, columns=each) for each in column_counts(statement)]
    if not setting.compiles_lazily:
        return [*priced[:1], first, last]
    wider = [dataclasses.replace(last, working_size=WIDER * size)] * (scenarios > 2 * WIDER * size)
    # Derivatives cannot follow a corner, so only the top-level functions go on to the bundle.
    if gain.custom or statement.traits.custom or statement.traits.ranked:
        return [*priced, first, Bundle(), *wider, last]
    # Newton's steps can crawl along a valley whose curvature changes.
    return [*priced, first, *wider, last, *[Bundle()] * (not exact and aim is not Aim.ALTERNATIVE)]


def schedule(statement: Statement, setting: Setting, aim: Aim = Aim.OPTIMUM) -> Schedule:
    """The schedule for a problem. It reads shapes and traits alone."""
    scenarios = statement.shape[0]

    def fitting(width: int, needed: int) -> int:
        # Even parts, so that the last is not nearly empty.
        return math.ceil(width / math.ceil(width / max(1, setting.memory // needed)))

    wide, methods = in_lockstep(statement, setting, aim), one_by_one(statement, setting, aim)
    # Pivots in a vmap wait for the slowest lane in three nested loops, which a CPU cannot afford.
    later = 1 if setting.platform == "cpu" else min(setting.width, LEFTOVER_WIDTH)
    narrow = wide is None and (setting.platform == "cpu" or aim is Aim.ALTERNATIVE)
    first = later if narrow else setting.width
    methods = methods if wide is None else [wide, *methods]
    methods = methods[:1] if aim is Aim.PROGRESS else methods
    methods = [EitherSide(each) for each in methods] if may_waste(statement) else methods
    stages = tuple(
        Stage(method, fitting(later if number else first, lane_bytes(statement, method)))
        for number, method in enumerate(methods)
    )
    # Pricing needs a start with most shares on their bounds, which the first-order stage gives.
    screened = working_size(statement) < scenarios or bool(column_counts(statement))
    steps = SURROGATE_STEPS if statement.loss.traits.has_surrogate else SCREENED_STEPS * screened
    return Schedule(steps, max(1, int(setting.memory // (96 * scenarios))), stages)
