"""Public names stay for good. To pin new ones: python -m tests.test_public_api"""

import dataclasses
import enum
import functools
import inspect

import jaxpo
from tests.support import FILES, output_of, python

PINNED = FILES / "public_api.txt"
# What measures, constraints and changes owe the solver is not promised to users.
FOR_THE_SOLVER = {
    "value",
    "smooth",
    "hinges",
    "surrogate",
    "generalised",
    "padded",
    "at_level",
    "terms",
    "times",
    "traits",
    "weights",
    "parts",
    "sides",
    "row_parts",
    "question",
    "moves",
    "cones",
    "around",
    "mapped",
    "view",
    "outside",
    "to_arrays",
    "between",
    "grid",
    "tables",
    "in_words",
    "tail_words",
    "unit",
    "reweighted",
    "source",
}


def signature(function):
    bare = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare))


def members(name, cls):
    is_result = cls.__name__ != "Target" and hasattr(cls, "_summary")
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{each.name} = {each.value}" for each in cls)
    elif issubclass(cls, Exception):
        yield f"{name}({', '.join(base.__name__ for base in cls.__bases__)})"
    else:
        yield name if is_result else name + signature(cls)
        if dataclasses.is_dataclass(cls):
            yield from (
                f"{name}.{field.name}" for field in dataclasses.fields(cls) if field.name[0] != "_"
            )
        for member, value in inspect.getmembers(cls):
            if member[0] != "_" and (is_result or member not in FOR_THE_SOLVER):
                if isinstance(value, property | functools.cached_property):
                    yield f"{name}.{member}"
                elif callable(value):
                    yield f"{name}.{member}{signature(value)}"


def public_api():
    for module in jaxpo, jaxpo.core, jaxpo.plot, jaxpo.datasets:
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            if inspect.isclass(value):
                yield from members(name, value)
            else:
                yield name if inspect.ismodule(value) else name + signature(value)


def test_names_and_signatures_are_those_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()


def test_importing_loads_nothing_heavy_and_starts_no_backend():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxpo
print("pandas" in sys.modules)
from jaxpo import *
print({"matplotlib", "xarray", "jinja2", "openpyxl"} & set(sys.modules))
print(before == jax.config.values)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    assert output_of(python(code)) == "False\nset()\nTrue\n"


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
