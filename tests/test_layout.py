"""The manual's claims about where things are."""

import ast
import importlib
import inspect
import re
import tomllib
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


def test_the_api_reference_lists_each_public_name_once():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = " ".join(re.findall(r"api:: jdcbct\n([^`]*)", page)).split()
    modules = ["simulate", "metrics", "baselines"]
    assert sorted([*listed, *modules, "__version__"]) == sorted(jdcbct.__all__)


def test_the_manuals_layout_is_the_one_that_is_enforced():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    layers = [layer.split(" | ") for layer in settings["tool"]["importlinter"]["contracts"][0]["layers"]]
    rows = [re.findall(r"`(\w+)/?`", row[0]) for row in table("architecture.md", "Layout")]
    assert rows == layers[1:-1]  # all but `__main__` and `_version`


def test_the_files_that_the_manual_names_exist():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name in re.findall(r"`((?:\w+/)+\w+\.py)`", page.read_text(encoding="utf-8")):
            assert (ROOT / name).exists() or (ROOT / "jdcbct" / name).exists(), f"{page.name} names {name}"


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_examples_use_public_names_only(path):
    assert [name for name in imports(path) if name.startswith("jdcbct")] == ["jdcbct"]
    for name, member in re.findall(r"jdcbct\.(\w+)\.?(\w*)", path.read_text(encoding="utf-8")):
        assert name in jdcbct.__all__
        assert not inspect.ismodule(module := getattr(jdcbct, name)) or member in module.__all__
