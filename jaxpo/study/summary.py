"""The findings for programs to read."""

import json
import math
from typing import Any

from jaxpo.analysis.validation.outlook import FIGURES
from jaxpo.io.saved_sweeps import plain
from jaxpo.study.decision import Option
from jaxpo.study.findings import Findings, status_counts

SUMMARY_VERSION = 1


def option_fields(option: Option) -> dict[str, Any]:
    """An option's row of ``compare``, and its ``validation``."""
    figures = option.figures.drop("probability_above").to_dict()
    outlook = option.outlook and {name: getattr(option.outlook, name).to_dict() for name in FIGURES}
    return figures | {
        "probability": option.probability,
        "probability_out_of_sample": option.fresh_probability,
        "validation": outlook,
    }


def jsonable(value: Any) -> Any:
    """Nested data as JSON allows it: null stands for NaN and infinity."""
    if isinstance(value, dict):
        return {str(key): jsonable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(each) for each in value]
    return (
        None
        if value is None or (isinstance(value, float) and not math.isfinite(value))
        else plain(value)
    )


def summary_json(found: Findings) -> str:
    """The findings for programs to read."""

    def fields(source: Any, *names: str) -> dict[str, Any]:
        return {name: getattr(source, name) for name in names}

    study, figures = found.study, ("objective", "mean", "risk")
    summary = {
        "format": SUMMARY_VERSION,
        **fields(study, "title", "risk_aversion", "budget_unit"),
        "budget": study.problem.budget,
        "gain": type(study.problem.gain).__name__,
        "risk": str(study.problem.risk),
        "optimum": fields(
            found.optimum, *figures, "is_global", "gap", "budget_slope", "cash", "trading_cost"
        )
        | {"binding": found.binding.to_dict("records")},
    }
    if (reshaped := found.reshaped) is not None:
        summary["match"] = fields(reshaped.figures, *figures) | fields(
            reshaped.match, "initial_discrepancy", "discrepancy", "mass_outside", "notes"
        )
        summary["match"] |= dict(
            zip(("probability_before", "probability_after"), reshaped.probabilities, strict=True)
        )
        summary["marginal_cost"] = fields(
            reshaped.cost, "delta_budget", "first_order", "other_roots", "objective_gap", "reason"
        )
        if reshaped.check is not None:
            summary["cross_validation"] = {
                name: getattr(reshaped.check, name).to_dict()
                for name in ("discrepancy", "tail_probability")
            }
    decision = found.decision
    summary["options"] = {name: option_fields(each) for name, each in decision.options.items()}
    summary["warnings"] = decision.warnings
    if (chances := decision.chances) is not None:
        summary["chance"] = {
            "region": str(decision.region),
            "initial_probability": chances[0].initial_probability,
            "curve": [fields(each, "max_cost", "probability", "notes") for each in chances.chances],
        }
    if found.holdings is not None:
        summary["holdings"] = found.holdings.to_pandas().reset_index().to_dict("records")
    if found.sweep is not None:
        summary["sweep"] = status_counts(found.sweep)
    return json.dumps(jsonable(summary), indent=2) + "\n"
