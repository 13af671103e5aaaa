"""The manual's claims about where things are."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import pytest

import jdcbct

ROOT = Path(__file__).parents[1]


def table(page, heading):
    section = (ROOT / "docs" / page).read_text(encoding="utf-8").split(f"## {heading}\n")[1].split("\n## ")[0]
    return [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("|")][2:]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_equation_is_a_short_function_that_names_it():
    covered = set()
    for numbers, _, place, function in table("method.md", "From equation to function"):
        found = importlib.import_module("jdcbct." + place.strip(" `").removesuffix(".py").replace("/", "."))
        for part in function.strip(" `").split("."):
            found = getattr(found, part)
        numbers = re.findall(r"\d+[ab]?", numbers)
        assert all(re.search(rf"(?is)equations? .*\b{number}\b", inspect.getdoc(found)) for number in numbers)
        assert len(inspect.getsource(found).split('"""')[-1].splitlines()) < 30, function
        covered |= {int(number.rstrip("ab")) for number in numbers}
    assert covered == set(range(1, 23))


def test_the_python_page_names_all_that_is_exported():
    pages = "".join(
        (ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("python.md", "extending.md")
    )
    assert not {name for name in jdcbct.__all__ if not re.search(rf"[`.]{name}\b", pages)}


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_examples_use_public_names_only(path):
    assert [name for name in imports(path) if name.startswith("jdcbct")] == ["jdcbct"]
    for name, member in re.findall(r"jdcbct\.(\w+)\.?(\w*)", path.read_text(encoding="utf-8")):
        assert name in jdcbct.__all__
        assert not inspect.ismodule(module := getattr(jdcbct, name)) or member in module.__all__
