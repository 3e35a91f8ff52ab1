"""Why no portfolio meets the discrete limits, when the others leave room."""

import math
from collections.abc import Container
from typing import Any

import numpy as np

from jaxpo.core.feasible.blocks import LeastInvested, MostInvested, NetExposure
from jaxpo.core.feasible.constraints import BOUNDS
from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.errors import ConvergenceError, InfeasibleError, JaxpoError, listing
from jaxpo.model.choices import Count
from jaxpo.model.discrete import LeastAmounts, LeastShares, LotAmounts
from jaxpo.model.feasible_set import Entry
from jaxpo.model.numbers import round_toward
from jaxpo.model.parts import MET
from jaxpo.search.diagnosis.advice import Adviser, as_sentence, has_allowed_portfolio
from jaxpo.search.diagnosis.linear import is_stated
from jaxpo.search.discrete.domain import Domain, fewest_holdings
from jaxpo.search.roots import bisect, multiples

INVESTED = "Use Invested(lower={:g}, upper={:g}), which leaves the rest in cash"


def percent(share: float) -> str:
    """A share for a sentence."""
    return f"{100 * share + 0.0:.6g}%"


def with_discrete_limits(point: ArrayProblem, **limits: np.ndarray | None) -> ArrayProblem:
    """The point with other discrete limits, and without those given as None."""
    merged = point.limits | limits
    return point._replace(limits={name: each for name, each in merged.items() if each is not None})


def without_sizes(point: ArrayProblem) -> ArrayProblem:
    """The point with the smallest sizes there are: no minimum sizes and no lots."""
    names = LeastShares.name, LeastAmounts.name, LotAmounts.name
    return with_discrete_limits(point, **dict.fromkeys(names))


def without_bounds(point: ArrayProblem, slots: Container[str], assets: Any = True) -> ArrayProblem:
    """The point without the bounds in these slots, on the ``assets`` of a mask."""
    bounds = {
        name: np.where(assets, block.sense * np.inf, point.limits[name])
        for name, block in point.blocks.items()
        if block.slot in slots
    }
    return point._replace(limits=point.limits | bounds)


def on_sizes(adviser: Adviser, smaller: str = "allow smaller sizes") -> dict[str, ArrayProblem]:
    """The advice of smaller sizes and that of higher caps, each with its extreme."""
    point = adviser.point
    return {smaller: without_sizes(point), "raise the caps": without_bounds(point, ["upper"])}


def explain_bounds(adviser: Adviser, domain: Domain) -> str | None:
    """The conflict of one asset's bounds with its sizes, or of the floors with the count."""
    lower, upper, _ = domain.stated
    assets = adviser.feasible.assets
    if (has_no_size := domain.above(lower) > domain.below(upper) + MET).any():
        asset = has_no_size.argmax()
        sizes = domain.below(lower)[asset], domain.above(upper)[asset]
        widened = without_bounds(domain.point, BOUNDS, np.arange(domain.size) == asset)
        ways = {"widen its bounds": widened, "allow smaller sizes": without_sizes(domain.point)}
        return (
            f"the share of {listing([assets[asset]])} must lie from {percent(lower[asset])} to "
            f"{percent(upper[asset])}, but its nearest allowed sizes are {percent(sizes[0])} and "
            f"{percent(sizes[1])}. {adviser.those_that_work(ways)}"
        )
    if (forced := assets[(lower > 0) | (upper < 0)]).size > domain.most:
        return (
            f"the bounds keep {forced.size} assets from being 0 ({listing(forced, 4)}), but at "
            f"most {domain.most} may be held. For a floor that counts only if an asset is held, "
            "use MinimumSize."
        )
    return None


def explain_sum(adviser: Adviser, domain: Domain) -> str | None:
    """Look for a conflict of the bounds and sizes with the sum of the shares.

    The assets that must be held may take too much. All assets, or as many as may be held, may reach
    too little. Or the fewest that reach enough may take too much at their least sizes.

    Returns:
        The message, if one of these is so.
    """
    least, most = domain.net_range
    root = domain.root
    count = int(domain.most)
    low, high = map(float, domain.sum_range(root))
    if low > most + MET:
        return (
            f"the assets that must be held take at least {percent(low)} of the budget at their "
            f"least sizes, above {percent(most)}. {adviser.those_that_work(on_sizes(adviser))}"
        )
    caps = np.sort(domain.below(domain.stated.upper))[::-1]
    in_percent = np.max(domain.point.limits.get(LeastShares.name, 0)) > 1
    meant = " Sizes are shares, so 0.05 is 5%, unless absolute=True." if in_percent else ""
    if not caps.any() and least > 0:
        advice = adviser.those_that_work(on_sizes(adviser, "allow less"))
        return (
            f"the least sizes, from {percent(domain.least.min())} of the budget, put every asset "
            f"above its cap. {advice}{meant}"
        )
    if caps.sum() < least - MET and (caps < np.sort(domain.stated.upper)[::-1] - MET).any():
        lower = round_toward(caps.sum(), -1)
        in_cash = {INVESTED.format(lower, most): with_left_over(domain.point, lower, most)}
        advice = adviser.those_that_work(in_cash | on_sizes(adviser))
        return (
            f"in their allowed sizes and within their caps, all assets together reach only "
            f"{percent(caps.sum())} of the budget, not {percent(least)}. {advice}"
        )
    needed = fewest_holdings(caps, least)
    if high < least - MET and caps[:count].sum() < least - MET:
        equal = caps[0] == caps[count - 1]
        capped = f"capped at {percent(caps[0])}" if equal else "at the largest caps"
        subject = f"{count} holdings {capped} reach" if count > 1 else f"1 holding {capped} reaches"
        enough = needed if adviser.works(with_count(domain, needed)) else enough_holdings(domain)
        more = {f"allow {enough} holdings or more": with_count(domain, enough)} if enough else {}
        others = {
            "raise the caps": without_bounds(domain.point, ["upper"]),
            "leave the rest in cash with Invested": with_left_over(domain.point, 0, most),
        }
        advice = adviser.those_that_work(more | others)
        reached = percent(caps[:count].sum())
        return f"{subject} only {reached} of the budget, not {percent(least)}. {advice}"
    sizes = np.sort(domain.least[root.upper > 0])
    if least > 0 and (root.lower >= 0).all() and sizes[:needed].sum() > most + MET:
        taken = percent(sizes[:needed].sum())
        if needed > 1:
            return (
                f"it takes {needed} holdings to reach {percent(least)} within the caps, but their "
                f"least sizes add up to {taken}. {adviser.those_that_work(on_sizes(adviser))}"
            )
        advice = adviser.those_that_work(on_sizes(adviser, "allow less"))
        return f"the least size of any asset is {taken} of the budget. {advice}{meant}"
    return None


def with_left_over(point: ArrayProblem, lower: float, upper: float) -> ArrayProblem:
    """The point with other limits on the sum of the shares."""
    gone = [name for name, block in point.blocks.items() if isinstance(block, NetExposure)]
    blocks = {name: block for name, block in point.blocks.items() if name not in gone}
    point = with_discrete_limits(point._replace(blocks=blocks), **dict.fromkeys(gone))
    ones = np.ones((1, point.shape[1]))
    point = point.with_block(MostInvested(ones, np.zeros(1)), np.array([upper]))
    return point.with_block(LeastInvested(-ones, np.zeros(1)), np.array([-lower]))


def explain_lots(adviser: Adviser, domain: Domain, *, is_proved: bool = True) -> str | None:
    """The part of the budget that whole lots can take, if more cash would do."""
    point = domain.point
    least, most = domain.net_range
    divisible = with_discrete_limits(point, **{LotAmounts.name: None})
    if not domain.has_lots or least == -np.inf or not has_allowed_portfolio(divisible):
        return None
    amounts = np.unique(domain.lot[domain.lot > 0] * point.budget)
    wanted = " to ".join(f"{end * point.budget:.10g}" for end in sorted({least, most}))
    verdict = "cannot add up" if is_proved else "were not found to add up"
    may_be_empty = point.gain.denominator is None or point.owned is not None
    are_projects = any(part.follows for part in adviser.feasible.parts)
    if are_projects and may_be_empty and adviser.works(with_left_over(point, 0, most)):
        return (
            f"whole projects {verdict} to a budget of {wanted} within the limits. Use "
            f"Invested(upper={most:g}), which lets any part of it go unspent."
        )
    for left in 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5:
        lower = round(least - left, 9)
        if has_allowed_portfolio(changed := with_left_over(point, lower, most)):
            ways = {INVESTED.format(lower, most): changed, "allow smaller lots": divisible}
            sizes = ", ".join(f"{each:.6g}" for each in amounts[:3])
            sizes += ", ..." if amounts.size > 3 else ""
            return (
                f"whole lots that cost {sizes} {verdict} to a budget of {wanted} "
                f"within the limits. {adviser.those_that_work(ways)}"
            )
    return None


def with_count(domain: Domain, count: float) -> ArrayProblem:
    """The point with another limit on its holdings."""
    return with_discrete_limits(domain.point, **{Count.name: np.array([count], float)})


def enough_holdings(domain: Domain) -> int | None:
    """The fewest holdings that would do but for limits on risks, if any would."""

    def suffices(counts: np.ndarray) -> list[bool | None]:
        return [has_allowed_portfolio(with_count(domain, count)) for count in counts]

    if domain.most == domain.size or not any(suffices(np.array([domain.size]))):
        return None
    return int(bisect(suffices, domain.size, int(domain.most), multiples(1))[0])


def explain_count(adviser: Adviser, domain: Domain, others: str) -> str | None:
    """The message that more holdings are needed, if more would do."""
    if (enough := enough_holdings(domain)) is None:
        return None
    advice = f"Allow {enough} or more, or relax one of the others."
    return (
        f"{others} need at least {enough} holdings, but at most {domain.most} may be held. "
        + adviser.if_it_works(advice, with_count(domain, enough))
    )


def explain_sizes(adviser: Adviser, domain: Domain, others: str) -> str | None:
    """The part of the minimum sizes that would do, if any would."""
    limits = domain.point.limits
    sizes = {name: limits[name] for name in (LeastShares.name, LeastAmounts.name) if name in limits}

    def scaled(part: float) -> ArrayProblem:
        return with_discrete_limits(
            domain.point, **{name: part * each for name, each in sizes.items()}
        )

    def suffices(parts: np.ndarray) -> list[bool | None]:
        return [has_allowed_portfolio(scaled(part)) for part in parts]

    if not sizes or not any(suffices(np.zeros(1))):
        return None
    small = math.floor(100 * bisect(suffices, 0.0, 1.0, multiples(2**-8))[0])
    advice = f"Lower them to {small}% of what they are, or relax one of the others."
    advice = adviser.if_it_works(advice, scaled(small / 100))
    return f"the minimum sizes cannot be met with {others}. {advice}"


def explain_single(adviser: Adviser, entries: list[Entry], conflict: str) -> str | None:
    """The message that names those of some limits that are enough to relax, if any is."""
    ways: list[str] = []
    for entry in entries:
        way = math.copysign(1, entry.rate)
        if len(ways) == 3 or not adviser.works(adviser.with_limits([entry], [way * math.inf])):
            continue
        if entry.part.rule:
            ways.append(f"leave out {entry}")
        elif entry.part.is_count:
            counts = entry.limit + way * np.arange(
                1, len(adviser.feasible.assets) + entry.limit + 1
            )
            enough = next(x for x in counts if adviser.works(adviser.with_limits([entry], [x])))
            ways.append(f"move {entry} to {enough + 0.0:g}")
        elif (limit := adviser.nearest_limit(entry, 1e-6 / entry.rate)) is not None:
            ways.append(f"move {entry} to {limit:g}")
    return f"{conflict}. {as_sentence(ways)}" if ways else None


def discrete_error(adviser: Adviser) -> InfeasibleError:
    """The error for discrete limits that no portfolio of the polytope meets."""
    feasible = adviser.feasible
    point = adviser.point
    domain = Domain(point)
    stated = filter(is_stated, feasible.entries(np.zeros(domain.size), point.budget, np.inf))
    every_name = dict.fromkeys(entry.part.name for entry in stated)
    names = ", ".join(name for name in every_name if name not in feasible.discrete_names)
    others = f"the other limits ({names})" if names else "the other limits"
    discrete = ", ".join(feasible.discrete_names)
    conflict = f"no portfolio meets {discrete} and {others}"
    every = feasible.all_entries(np.zeros(domain.size), point.budget, np.inf)
    single = [each for each in every if each.label is None and each.part.side != "both"]

    def by_sizes() -> str | None:
        found = explain_sum(adviser, domain) or explain_count(adviser, domain, others)
        return found or explain_sizes(adviser, domain, others)

    def by_single_limit() -> str | None:
        return explain_single(adviser, single, conflict)

    causes = [by_sizes, by_single_limit]
    if len(domain.choices):  # these can force any asset, whose size would get the blame
        causes.reverse()
    return InfeasibleError(
        explain_bounds(adviser, domain)
        or explain_lots(adviser, domain)
        or next(filter(None, (cause() for cause in causes)), None)
        or f"{conflict}, and no one of them is to blame. Relax several."
    )


def not_found_error(adviser: Adviser, where: str) -> JaxpoError:
    """The error for a search that ended with no portfolio, and no proof that there is none."""
    point = adviser.point
    words = not has_allowed_portfolio(point) and explain_lots(
        adviser, Domain(point), is_proved=False
    )
    if words:
        return InfeasibleError(words)
    return ConvergenceError(
        f"the search found no allowed portfolio {where}, nor proved that there is none. Give it a "
        "longer time_limit, or relax a limit."
    )
