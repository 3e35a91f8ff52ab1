"""From a point without an answer to the error that says why."""

from jaxpo.core.solver.problem import ArrayProblem
from jaxpo.core.status import Status
from jaxpo.errors import ConvergenceError, InfeasibleError, InputError, JaxpoError, UnboundedError
from jaxpo.model.problem import Problem
from jaxpo.search.answer import Answer
from jaxpo.search.certificates import is_unresolved
from jaxpo.search.continuous import ContinuousSolver
from jaxpo.search.diagnosis.advice import (
    Adviser,
    has_allowed_portfolio,
    has_portfolio,
    some_portfolio,
)
from jaxpo.search.diagnosis.caps import cap_error
from jaxpo.search.diagnosis.discrete import discrete_error, not_found_error
from jaxpo.search.diagnosis.linear import linear_error


def unresolved_error(budget: float) -> InputError:
    """The error for absolute limits that shares of this budget cannot express."""
    return InputError(
        f"the budget of {budget:g} is too large beside the limits in absolute units: as shares of "
        "it they are near rounding errors, and cannot be kept. Give a budget that is less than a "
        "million times those limits."
    )


def check_feasible(problem: Problem) -> bool:
    """Refuse limits that cannot be met, those on risks aside. False if a search cannot tell."""
    feasible = problem.feasible_set
    adviser = Adviser(ContinuousSolver(), feasible, problem.to_arrays())
    if not has_portfolio(feasible, problem.budget):
        raise linear_error(adviser)
    shares = some_portfolio(feasible.polytope(problem.budget))
    if shares is not None and is_unresolved(adviser.point, shares):
        raise unresolved_error(problem.budget)
    is_met = has_allowed_portfolio(adviser.point) if feasible.discrete else True
    if is_met is False:
        raise discrete_error(adviser)
    return bool(is_met)


def infeasibility_error(
    solver: ContinuousSolver, problem: Problem, point: ArrayProblem
) -> InfeasibleError | None:
    """The error that names conflicting limits and a way out; None if none is found."""
    feasible = problem.feasible_set
    adviser = Adviser(solver, feasible, point)
    is_empty = not has_portfolio(feasible, point.budget)
    if feasible.discrete and not is_empty:
        if feasible.has_risk_limits and has_allowed_portfolio(point) is not False:
            return cap_error(adviser, problem)
        return discrete_error(adviser)
    found = cap_error(adviser, problem)
    if found is None and (is_empty or not feasible.has_risk_limits):
        return linear_error(adviser)
    return found


def start_error(
    solver: ContinuousSolver, problem: Problem, point: ArrayProblem, *, is_conflict: bool
) -> JaxpoError:
    """The error for a start near which no feasible portfolio was found."""
    if problem.feasible_set.discrete and has_allowed_portfolio(point) is None:
        return not_found_error(Adviser(solver, problem.feasible_set, point), "near the start")
    error = infeasibility_error(solver, problem, point) if is_conflict else None
    return error or ConvergenceError(
        "the start could not be projected onto the constraints. Start from a feasible "
        "portfolio, such as the optimum."
    )


def failure_error(
    solver: ContinuousSolver, problem: Problem, point: ArrayProblem, answer: Answer
) -> JaxpoError:
    """Explain a status other than ``CONVERGED``.

    A conflict is looked for only among the problem's own limits: whoever adds a limit to a point
    knows better why it cannot be met.

    Returns:
        The error to raise.
    """
    feasible = problem.feasible_set
    where = f"at risk aversion {point.risk_aversion:g} and budget {point.budget:g}"
    # A limit on a risk that is only just out of reach may well end without a proof.
    has_stalled = answer.status == Status.MAX_STEPS and feasible.has_risk_limits
    is_own = point.blocks.keys() == feasible.blocks.keys()
    may_conflict = is_own and (answer.status == Status.INFEASIBLE or has_stalled)
    if may_conflict and (error := infeasibility_error(solver, problem, point)):
        return error
    if answer.status == Status.UNBOUNDED:
        return UnboundedError(
            f"the objective grows without limit {where}: long and short positions beyond ten "
            "million budgets keep paying. Give Bounds a finite lower limit, or raise the "
            "risk aversion."
        )
    if answer.status == Status.NON_FINITE and is_unresolved(point, answer.weights):
        return unresolved_error(point.budget)
    if answer.is_riskless:
        return InputError(
            f"there is no optimum {where}: the objective improves toward a riskless portfolio, "
            "whose skewness and kurtosis are not defined, since they ignore how small a risk is. "
            "Leave out the riskless asset, cap its share, or ask for a min_mean above its rate."
        )
    if answer.status == Status.NON_FINITE:
        return InputError(
            "the objective or its gradient is NaN or infinite at a feasible portfolio, "
            f"{where}. Check your own functions for a division by zero or a root or logarithm "
            "of a negative, and the data for overflow."
        )
    if feasible.discrete:
        return not_found_error(Adviser(solver, feasible, point), where)
    return ConvergenceError(
        f"no optimum was proved {where}, so none is returned. If the objective has a function "
        "of your own, check it for jumps. Otherwise try more starts=, or finite Bounds."
    )
