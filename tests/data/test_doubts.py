"""One registry of doubts, one table of tolerances, one place that warns, and a manual that follows them."""

import ast
import functools
import re
import runpy
from pathlib import Path

import pytest

import jdcbct
from jdcbct.data.doubt_codes import CODES, hidden_by
from jdcbct.data.doubts import CERTAIN, Doubt, Skipped, collected, ranked, warn
from jdcbct.data.tolerances import SlantTolerances, tolerance_groups

ROOT = Path(__file__).parents[2]
TAKE_A_CODE = ("Doubt", "Skipped", "warn", "emit")


@functools.cache
def nodes_by_file():
    """Every node of the package's syntax, by the file's path in the repository."""
    paths = sorted((ROOT / "jdcbct").rglob("*.py"))
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in paths}
    return {path.relative_to(ROOT).as_posix(): list(ast.walk(tree)) for path, tree in trees.items()}


def every(kind):
    """The nodes of one kind, each with its file."""
    for file, nodes in nodes_by_file().items():
        yield from ((file, node) for node in nodes if isinstance(node, kind))


def literal_texts(expression):
    """The strings that an expression can be, if it is a literal or a choice between literals."""
    if isinstance(expression, ast.IfExp):
        return literal_texts(expression.body) + literal_texts(expression.orelse)
    if isinstance(expression, ast.Constant) and isinstance(expression.value, str):
        return [expression.value]
    return []


def test_every_code_in_the_source_is_registered():
    used = {}
    for file, call in every(ast.Call):
        function = ast.unparse(call.func)
        if function.rpartition(".")[2] not in TAKE_A_CODE or function == "warnings.warn":
            continue
        by_keyword = [keyword.value for keyword in call.keywords if keyword.arg == "code"]
        for argument in call.args[:1] + by_keyword:
            used |= dict.fromkeys(literal_texts(argument), f"{file}:{call.lineno}")
    assert {"truncation", "qa-body", "registration"} <= set(used)  # so the search itself works
    unregistered = {code: place for code, place in used.items() if code not in CODES}
    assert not unregistered, "add these to jdcbct/data/doubt_codes.py"


def test_only_one_module_calls_pythons_warn():
    calling = {file for file, call in every(ast.Call) if ast.unparse(call.func) == "warnings.warn"}
    importing = {file for file, line in every(ast.ImportFrom) if line.module == "warnings"}
    assert calling | importing == {"jdcbct/_util/errors.py"}, "use jdcbct.data.doubts.warn"


def test_no_code_is_registered_twice():
    records = [call for _, call in every(ast.Call) if ast.unparse(call.func) == "DoubtCode"]
    assert len(records) == len(CODES)


def test_each_record_is_complete():
    for record in CODES.values():
        assert record.meaning.endswith(".") and record.action.endswith("."), record.code
        assert set(record.hides) <= set(CODES), record.code
    assert [record.rank for record in CODES.values()] == list(range(len(CODES)))
    assert {"direction", "arc", "flat"} <= set(CERTAIN) and "axis" not in CERTAIN


def test_causes_rank_first_and_an_unknown_code_last():
    findings = [Doubt("own", "a"), Skipped("spectrum", "b"), Doubt("qa-beam", "c"), Doubt("arc", "d")]
    doubts, unchecked = ranked(findings)
    assert [doubt.code for doubt in doubts] == ["arc", "qa-beam", "own"]
    assert unchecked == (Doubt("spectrum", "b"),)
    assert hidden_by("spectrum", ["own", "arc"]) is None


def test_a_warning_carries_its_code_and_is_collected():
    with pytest.warns(jdcbct.DataWarning, match="too short") as raised, collected() as doubts:
        warn("arc", "too short")
    assert raised[0].message.code == "arc"
    assert doubts == [Doubt("arc", "too short")]
    with pytest.raises(KeyError, match="not registered"):
        warn("own", "a typing error")


def test_each_tolerance_serves_a_registered_code_and_says_why():
    assert type(SlantTolerances.max_angle_deg) is float  # so it keeps float32 arrays float32
    for group in tolerance_groups():
        assert group.__doc__ and group.codes and set(group.codes) <= set(CODES), group.__name__
        for name, tolerance in group.entries().items():
            assert tolerance.unit and tolerance.reason.endswith("."), name


def test_each_tolerance_is_used():
    read = {ast.unparse(attribute) for _, attribute in every(ast.Attribute) if is_of_a_group(attribute)}
    listed = {f"{group.__name__}.{name}" for group in tolerance_groups() for name in group.entries()}
    assert listed == read


def is_of_a_group(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id.endswith("Tolerances")


def test_no_check_compares_with_a_bare_number():
    bare = []
    for file, comparison in every(ast.Compare):
        if not file.startswith("jdcbct/checks/"):
            continue
        literals = [node.value for node in ast.walk(comparison) if isinstance(node, ast.Constant)]
        if any(isinstance(value, int | float) and value not in (0, 1) for value in literals):
            bare.append(f"{file}:{comparison.lineno}")
    assert not bare, "move these numbers to jdcbct/data/tolerances.py"


def test_the_manuals_tables_are_up_to_date():
    tables = runpy.run_path(str(ROOT / "docs" / "tables.py"))
    for page, text in tables["pages"]().items():
        is_current = page.read_text(encoding="utf-8") == text
        assert is_current, f"docs/{page.name} is stale; run `python docs/tables.py`"
        assert re.search(r"<!-- generated: \w+ -->\n\n\S", text)
