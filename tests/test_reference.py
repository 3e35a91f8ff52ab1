"""The reference is whole, and the code has one name for each thing."""

import ast
import collections
import inspect
import re
import typing

import pytest

import jaxpo
from tests.support import ROOT

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxpo, jaxpo.core, jaxpo.plot, jaxpo.datasets)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
SOURCES = {path: path.read_text(encoding="utf-8") for path in ROOT.glob("jaxpo/**/*.py")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_sections_and_an_example(name):
    value = PUBLIC[name]
    text = inspect.cleandoc(value.__doc__)
    assert re.search(r"^Example:\n    >>> ", text, re.MULTILINE)
    if inspect.isfunction(value):
        assert "\nReturns:\n" in text
        assert "return" in typing.get_type_hints(value, {"Axes": object} | value.__globals__)
    if inspect.isfunction(value) or "\nAttributes:\n" not in text:
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        arguments = [] if is_error else inspect.signature(value).parameters
        assert [each for each in arguments if f"\n    {each}: " not in text] == []


def test_no_class_or_function_is_defined_twice():
    """A figure is named after what it draws, and a step of ``core`` after its top-level form."""
    counts = collections.Counter(
        node.name
        for path, source in SOURCES.items()
        for node in ast.parse(source).body
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and path.parent.name != "plot"
    )
    counts.subtract(set(jaxpo.__all__) & set(jaxpo.core.__all__))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("page", ["solver.md", "architecture.md"])
def test_the_names_on_a_page_are_those_of_the_code(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8").partition("## Checks")[0]
    known = set(re.findall(r"\w+", " ".join([*SOURCES.values(), *map(str, SOURCES)])))
    named = {word for each in re.findall(r"`([\w./]+)`", text) for word in re.findall(r"\w+", each)}
    assert len(named) > 30
    known |= {"tests", "pyproject", *(path.stem for path in ROOT.glob("tests/**/*.py"))}
    assert named - known == set()
