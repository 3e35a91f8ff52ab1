"""The file ``summary.json``: a study's results for other programs to read."""

import json
import math
from typing import Any

import pandas as pd

from jaxpo.analysis.validation import outlook
from jaxpo.io.saved_sweeps import json_label
from jaxpo.study.decision import Option
from jaxpo.study.findings import Findings, Reshaped, status_counts

SUMMARY_VERSION = 1
STATISTICS = ("objective", "mean", "risk")
FLAG = "is_cut_short"


def select(source: Any, *names: str) -> dict[str, Any]:
    """Some attributes of an object, by name."""
    return {name: getattr(source, name) for name in names}


def summarise_option(option: Option) -> dict[str, Any]:
    """An option's row of ``compare``, with its probabilities and its validation."""
    validation = (
        None if option.outlook is None else select(option.outlook, *outlook.STATISTICS, FLAG)
    )
    return option.statistics.drop(["probability_above", "counted_above"]).to_dict() | {
        "probability": option.probability,
        "probability_out_of_sample": option.fresh_probability,
        "validation": validation,
        FLAG: option.is_cut_short,
    }


def summarise_match(reshaped: Reshaped) -> dict[str, Any]:
    """The entries ``match``, ``marginal_cost`` and, if there was one, ``cross_validation``."""
    before, after = reshaped.probabilities
    entries = {
        "match": select(reshaped.statistics, *STATISTICS)
        | select(
            reshaped.match, "initial_discrepancy", "discrepancy", "mass_outside", "notes", FLAG
        )
        | {"probability_before": before, "probability_after": after},
        "marginal_cost": select(
            reshaped.cost,
            "delta_budget",
            "first_order",
            "other_roots",
            "objective_gap",
            "reason",
            FLAG,
        ),
    }
    if (check := reshaped.check) is not None:
        entries["cross_validation"] = select(check, "discrepancy", "tail_probability", FLAG)
    return entries


def to_json_types(value: Any) -> Any:
    """Convert nested data to the types of JSON. NaN and infinity become null."""
    if isinstance(value, dict | pd.Series):
        return {str(key): to_json_types(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(each) for each in value]
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return json_label(value)


def summary_json(found: Findings) -> str:
    """The text of ``summary.json``. A part that the study lacks has no entry.

    Returns:
        JSON in which each part says whether its search was cut short. Keys may be added to a
        format version, but none may be removed.
    """
    problem = found.study.problem
    decision = found.decision
    optimum = select(
        found.optimum, *STATISTICS, "is_global", "gap", "budget_slope", "cash", "trading_cost", FLAG
    )
    summary = {
        "format": SUMMARY_VERSION,
        **select(found.study, "title", "risk_aversion", "budget_unit"),
        "budget": problem.budget,
        "gain": type(problem.gain).__name__,
        "risk": str(problem.risk),
        "optimum": optimum | {"binding": found.binding.to_dict("records")},
    }
    if found.reshaped is not None:
        summary |= summarise_match(found.reshaped)
    pricing = {"is_cost_cut_short": decision.are_costs_cut_short}
    summary["options"] = {
        name: summarise_option(each) | pricing for name, each in decision.options.items()
    }
    summary["warnings"] = decision.warnings
    if (curve := decision.chances) is not None:
        summary["chance"] = {
            "region": str(decision.region),
            "initial_probability": curve[0].initial_probability,
            "curve": [
                select(each, "max_cost", "probability", "counted_probability", "notes", FLAG)
                for each in curve.chances
            ],
        }
    if found.holdings is not None:
        table = found.holdings.to_pandas().assign(**select(found.holdings, FLAG))
        summary["holdings"] = table.reset_index().to_dict("records")
    if (explanation := found.explanation) is not None:
        named = problem.scenarios.index[found.study.named_scenarios]
        tables = {
            "assets": explanation.assets.rename_axis("asset"),
            "limits": explanation.limits,
            "scenarios": explanation.scenarios.loc[named].rename_axis("scenario"),
        }
        records = {name: table.reset_index().to_dict("records") for name, table in tables.items()}
        summary["explanation"] = records | select(explanation, FLAG)
    if found.sweep is not None:
        summary["sweep"] = status_counts(found.sweep)
        summary["sweep_points_cut_short"] = int(found.sweep.is_cut_short.sum())
    return json.dumps(to_json_types(summary), indent=2) + "\n"
