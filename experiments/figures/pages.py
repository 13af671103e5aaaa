"""Fill the marked blocks of the manual's pages from the stored figures."""

import re

from experiments.figures import accuracy_blocks, performance_blocks, record, results_blocks

PAGES = [
    record.ROOT / name for name in ("README.md", "docs/accuracy.md", "docs/results.md", "docs/performance.md")
]
BLOCKS = accuracy_blocks.BLOCKS | results_blocks.BLOCKS | performance_blocks.BLOCKS
MARKED_BLOCK = re.compile(r"<!-- generated: (?P<name>[\w-]+) -->.*?<!-- end -->", re.DOTALL)


def filled(page: str, figures: record.Record) -> str:
    """The text of a page, with each of its blocks written anew."""

    def block(match: re.Match) -> str:
        name = match["name"]
        return f"<!-- generated: {name} -->\n\n{BLOCKS[name](figures)}\n\n<!-- end -->"

    return MARKED_BLOCK.sub(block, page)


def rewrite() -> None:
    with record.lock():
        figures = record.load()
        for path in PAGES:
            page = filled(path.read_text(encoding="utf-8"), figures)
            path.write_text(page, encoding="utf-8")
