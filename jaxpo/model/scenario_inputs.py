"""From the tables that a user passes to ``Scenarios`` to labelled matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxpo.errors import InputError, listing, naming
from jaxpo.model.labels import align_table
from jaxpo.runtime import sizes
from jaxpo.tables.labels import Labelled
from jaxpo.tables.parsing.words import field_kind, split_words
from jaxpo.tables.schema.fields import choose_field
from jaxpo.tables.schema.inference import TableSchema, infer_schema_in_memory, role_of


def split_long_table(schema: TableSchema) -> tuple[dict[str, Labelled], pd.Series | None]:
    """Split a long table into wide ones.

    Of several columns with one role, the one with the shortest name takes it, and the others are
    features. Without a column of returns, a single column of unknown name is taken for it.

    Returns:
        The tables by name, returns and costs first; and the probabilities, if a column has them.

    Raises:
        InputError: If no column holds returns, or a scenario has several probabilities.
    """
    roles: dict[Any, Any] = {}
    for name in sorted(schema.fields, key=lambda name: len(split_words(name))):
        roles[name if role_of(name) in roles else role_of(name)] = name
    values = [name for role, name in roles.items() if role not in ("costs", "probability")]
    if "returns" not in roles:
        if len(values) != 1 or field_kind(values[0]):
            raise InputError(
                f"the long table needs a column 'return', but has {listing(schema.fields)}. For "
                "prices, use Scenarios.from_prices."
            )
        roles["returns"] = roles.pop(values[0])
    names = list(schema.fields)
    ordered = sorted(roles, key=lambda x: (x != "returns", x != "costs", names.index(roles[x])))
    tables = {role: schema.fields[roles[role]]() for role in ordered}
    if "probability" not in tables:
        return tables, None
    given = tables.pop("probability").to_frame()
    if (differs := given.max(axis=1) > given.min(axis=1)).any():
        raise InputError(
            f"the probability differs within the scenario {listing(given.index[differs])}."
        )
    return tables, given.max(axis=1)


def read_single_table(data: Any, what: str, check_units: bool) -> Labelled:
    """Convert an input that must have only one field. Errors name it ``what``."""
    schema = infer_schema_in_memory(data, what, check_units)
    with naming(what):
        field = choose_field(list(schema.fields), None, schema.from_file)
    return schema.fields[field]()


def read_tables(
    returns: Any, costs: Any, features: Mapping[str, Any], check_units: bool
) -> tuple[dict[str, Labelled], pd.Series | None]:
    """Convert each table that is given, by name; and the probabilities in a long one, if any."""
    schema = infer_schema_in_memory(returns, "returns", check_units)
    if schema.is_long:
        tables, probabilities = split_long_table(schema)
    else:
        tables = {"returns": schema.read()}
        probabilities = None
    for name, table in [("costs", costs), *features.items()]:
        if table is not None:
            if name in tables:
                raise InputError(f"the table {name!r} is given twice.")
            tables[name] = read_single_table(table, name, check_units)
    return tables, probabilities


def align_tables(tables: dict[str, Labelled]) -> dict[str, np.ndarray]:
    """Put each table in the order of the returns. Rows go by position if those have no labels."""
    returns = tables["returns"]
    sizes.check_table("returns", *returns.values.shape)
    index, assets = returns.axes()
    if returns.rows is None:
        tables = {name: table._replace(rows=None) for name, table in tables.items()}
    return {name: align_table(table, index, assets, name) for name, table in tables.items()}
