"""The generated blocks of docs/performance.md, and the README's figures of speed."""

from experiments.figures.markdown import ABSENT, Block, Column, cell, grid, paragraph, stored, tabulated
from experiments.figures.record import Record, Row, Table

_COMMANDS = {
    "benchmark-paper": "the Gammex phantom, 720 views of 256² pixels into 256³ voxels",
    "benchmark-head": "the reference head, 360 views of 128² pixels into 128³ voxels",
    "benchmark-linac": "the linac's pelvis on a couch, with its scanner file",
    "benchmark-clinical": "900 half-fan views of 1024 × 768 pixels into 512 × 512 × 100 voxels",
}
_OPERATOR_COLUMNS = [
    Column("jdcbct, ms a view", "jdcbct", ".1f"),
    *(Column(peer, peer, ".0f") for peer in ("RTK", "plastimatch", "mbirjax")),
]


def machines(record: Record) -> str:
    """Which machine and versions timed which parts."""
    parts_by_setting: dict[tuple[str, str, str], list[str]] = {}
    for name, part in record.items():
        if name.startswith("benchmark") and name != "benchmark-gpu":
            host = part["tables"]["machine"]["host"]
            setting = (f"{host['cores']} cores of {host['processor']}", part["jdcbct"], part["jax"] or ABSENT)
            parts_by_setting.setdefault(setting, []).append(f"`{name.removeprefix('benchmark-')}`")
    rows = [[", ".join(names), *setting] for setting, names in parts_by_setting.items()]
    return grid(["Parts", "Machine", "Version of jdcbct", "Version of JAX"], rows)


def _cost(run: Row) -> str:
    return f"{cell(run['seconds'], '.0f')} s, {cell(run['peak_gb'], '.1f')} GB"


def commands(record: Record) -> str:
    rows = []
    for part, label in _COMMANDS.items():
        runs = stored(record, part, "runs")
        rtk = f"{cell(runs['RTK']['seconds'], '.0f')} s" if "RTK" in runs else ABSENT
        mre = cell(runs["second run"].get("mre"))
        rows.append([label, _cost(runs["empty cache"]), _cost(runs["second run"]), rtk, mre])
    return grid(["`jdcbct reconstruct`", "With an empty cache", "Second run", "RTK's FDK", "`mre`"], rows)


def _operator_table(operators: Table) -> str:
    timed = [column for column in _OPERATOR_COLUMNS if any(column.key in row for row in operators.values())]
    return tabulated(operators, "Operator", timed)


def operators(record: Record) -> str:
    return _operator_table(stored(record, "benchmark-operators", "operators"))


def conversion(record: Record) -> str:
    run = stored(record, "benchmark-conversion", "runs")["convert"]
    return paragraph(
        "`jdcbct convert` reads and checks a TrueBeam export of 900 compressed frames of 1024 × 768 pixels "
        f"in {cell(run['seconds'], '.0f')} s, with {cell(run['peak_gb'], '.1f')} GB of memory."
    )


def gpu(record: Record) -> str:
    if "benchmark-gpu" not in record:
        return "**No GPU was run**, so nothing here says how fast one is."
    part = record["benchmark-gpu"]
    tables = part["tables"]
    card = tables["machine"]["device"]["kind"]
    opening = f"These figures are from one {card}, with jdcbct {part['jdcbct']} and JAX {part['jax']}."
    operator_table = tabulated(tables["operators"], "Operator", [Column("ms a view", "jdcbct", ".3f")])
    job_columns = [Column("Seconds", "seconds", ".1f"), Column("Peak on the GPU, GB", "device_gb", ".1f")]
    job_table = tabulated(tables["job"], "The whole reconstruction", job_columns)
    difference = cell(tables["comparison"]["small scan"]["rms_red"], ".4f")
    closing = f"On the small scan the GPU's image differs from the CPU's by {difference} RED RMS."
    return "\n\n".join([paragraph(opening), operator_table, job_table, closing])


def speed_headline(record: Record) -> str:
    runs = stored(record, "benchmark-paper", "runs")
    cores = stored(record, "benchmark-paper", "machine")["host"]["cores"]
    text = (
        f"On {cores} CPU cores, 720 views of 256² pixels become 256³ voxels in "
        f"{cell(runs['second run']['seconds'], '.0f')} s, once the code is compiled."
    )
    if "RTK" in runs:
        text += (
            " RTK's filtered back projection (FDK), which corrects nothing, takes "
            f"{cell(runs['RTK']['seconds'], '.0f')} s."
        )
    return paragraph(text)


BLOCKS: dict[str, Block] = {
    "speed-headline": speed_headline,
    "machines": machines,
    "commands": commands,
    "operators": operators,
    "conversion": conversion,
    "gpu": gpu,
}
