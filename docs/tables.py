"""Write the manual's tables of warnings and of tolerances. Run it as `python docs/tables.py`.

Each table replaces what stands between `<!-- generated: NAME -->` and `<!-- end -->` on its page.
"""

import inspect
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent))

from jdcbct.data.doubt_codes import CODES, DoubtCode, Task  # noqa: E402
from jdcbct.data.tolerances import ToleranceGroup, tolerance_groups  # noqa: E402

TASK_NAMES = {
    Task.READING: "reading",
    Task.PREPROCESSING: "preprocessing",
    Task.SCAN_CHECKS: "before the image",
    Task.IMAGE_CHECKS: "after the image",
    Task.PLANNING_CT: "planning CT",
    Task.COMMISSIONING: "commissioning",
    Task.QA: "phantom QA",
    Task.EXPORT: "export",
}


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def as_code(names: tuple[str, ...]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def warning_row(record: DoubtCode) -> list[str]:
    tasks = ", ".join(TASK_NAMES[task] for task in record.task)
    if record.raised_early:
        tasks += " (early)"

    meaning = record.meaning
    groups = [group.__name__ for group in tolerance_groups() if record.code in group.codes]
    if groups:
        links = [f"[{name.removesuffix('Tolerances')}](tolerances.md#{name.lower()})" for name in groups]
        meaning += f" Tolerances: {', '.join(links)}."

    action = record.action
    if record.hides:
        action += f" It hides {as_code(record.hides)}."
    return [f"`{record.code}`", tasks, meaning, action]


def warnings_table() -> str:
    rows = [warning_row(record) for record in CODES.values()]
    return markdown_table(["Code", "Task", "What it means", "What is done"], rows)


def tolerance_section(group: type[ToleranceGroup]) -> str:
    rows = [
        [f"`{name}`", f"{tolerance.value:g}", tolerance.unit, tolerance.reason]
        for name, tolerance in group.entries().items()
    ]
    introduction = f"{inspect.getdoc(group)}\nCodes: {as_code(group.codes)}."
    table = markdown_table(["Name", "Value", "Unit", "Reason"], rows)
    return f"## {group.__name__}\n\n{introduction}\n\n{table}"


def tolerances_tables() -> str:
    return "\n\n".join(tolerance_section(group) for group in tolerance_groups())


def with_block(page: Path, name: str, block: str) -> str:
    """The page's text, with the block of that name replaced."""
    start = f"<!-- generated: {name} -->"
    end = "<!-- end -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(start)
    if end not in rest:
        raise ValueError(f"{page} must hold the line {start}, and after it the line {end}")
    _, _, after = rest.partition(end)
    return f"{before}{start}\n\n{block}\n\n{end}{after}"


def pages() -> dict[Path, str]:
    """What each page with a table should read."""
    checks = DOCS / "checks.md"
    tolerances = DOCS / "tolerances.md"
    return {
        checks: with_block(checks, "warnings", warnings_table()),
        tolerances: with_block(tolerances, "tolerances", tolerances_tables()),
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
        print(f"wrote {page}")
