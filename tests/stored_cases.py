"""Problems on which jaxpo once failed, stored in tests/files/cases.

Each file is a NumPy archive. Its entry "layout" is JSON that names the record and its fields, and
the other entries are the arrays. To add a case, call ``store_case``.
"""

import dataclasses
import json

import numpy as np

from benchmarks.discrete_cases import Buildable
from benchmarks.mandates import Mandate, Risk
from benchmarks.reference import Case
from tests.support import FILES

RECORDS = {record.__name__: record for record in (Case, Mandate, Risk, Buildable)}


def load_case(name):
    """The ``Case``, ``Mandate`` or ``Buildable`` that is stored under this name."""
    with np.load(FILES / "cases" / f"{name}.npz", allow_pickle=False) as archive:

        def decode(node):
            if isinstance(node, list):
                return tuple(map(decode, node))
            if not isinstance(node, dict):
                return node
            if "array" in node:
                return archive[node["array"]]
            fields = {field: decode(value) for field, value in node["fields"].items()}
            return RECORDS[node["record"]](**fields)

        return decode(json.loads(archive["layout"].item()))


def store_case(name, case):
    """Write a new file for ``load_case``."""
    arrays = {}

    def encode(value, path):
        if isinstance(value, np.ndarray):
            arrays[path] = value
            return {"array": path}
        if type(value) in RECORDS.values():
            given = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
            fields = {field: encode(each, f"{path}.{field}") for field, each in given.items()}
            return {"record": type(value).__name__, "fields": fields}
        if isinstance(value, tuple):
            return [encode(each, f"{path}.{place}") for place, each in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    layout = json.dumps(encode(case, "case"))
    with open(FILES / "cases" / f"{name}.npz", "xb") as file:
        np.savez_compressed(file, layout=layout, **arrays)
