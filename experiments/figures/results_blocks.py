"""The generated blocks of docs/results.md."""

import functools

from experiments.figures.markdown import (
    ABSENT,
    MRE,
    MRE_VOXEL,
    SPMAPE,
    Block,
    Column,
    cell,
    cells,
    grid,
    paragraph,
    stored,
    tabulated,
)
from experiments.figures.record import Record, Table

_COLUMNS = (SPMAPE, MRE, MRE_VOXEL, Column("`rmse`", "rmse", ".3f"), Column("`mae`", "mae", ".3f"))
_PUBLISHED_HEADINGS = ("Paper's SPMAPE", "Paper's MRE", "Paper's RMSE", "Paper's MAE")
# From the paper's own tables, under those headings.
_PUBLISHED = {
    "Gammex": {
        "uncorrected": ("0.3565", "7.73", "0.0461", "0.0206"),
        "ibhc": (ABSENT, "7.00", "0.0476", "0.0194"),
        "pmsc": ("0.1158", "4.91", "0.0299", "0.0130"),
        "fasks": ("0.0396", "4.26", "0.0207", "0.0105"),
        "polysks": ("0.0273", "1.56", "0.0102", "0.0041"),
        "paper": ("0.0180", "0.63", "0.0034", "0.0015"),
    },
    "head": {
        "uncorrected": ("0.5177", "11.97", "0.0608", "0.0361"),
        "ibhc": (ABSENT, "11.74", "0.0606", "0.0372"),
        "pmsc": ("0.1792", "7.13", "0.0396", "0.0218"),
        "fasks": ("0.0633", "5.49", "0.0257", "0.0155"),
        "polysks": ("0.0368", "3.47", "0.0162", "0.0087"),
        "paper": ("0.0083", "1.27", "0.0068", "0.0037"),
    },
}
_ABLATION_LABELS = {
    "primary": "primary: no scatter in the data, and FDK with no correction",
    "primary-H": "primary-H: no scatter in the data, and beam hardening corrected",
    "measured-H": "measured-H: the whole data, and only beam hardening corrected",
    "joint": "joint: the whole data, and both corrected",
}
_SOLVER_LABELS = {
    "default update": "the default's update, `WeightedSart`",
    "paper update": "the paper's update, `PaperSart`",
    "Prox-Polyquant": "Prox-Polyquant",
    "default update, centred panel": "the default's update, with a centred panel",
}
_PUBLISHED_CONVERGENCE = [
    ["*the paper reports for its method*", ABSENT, "*0.0060*", "*0.00014*"],
    ["*the paper reports for Prox-Polyquant*", ABSENT, "*0.0289*", "*0.0042*"],
]
_ESTIMATE_LABELS = {
    "kernel": "kernel",
    "network": "network",
    "kernel, held": "kernel, matched to the Monte Carlo",
    "network, held": "network, matched to the Monte Carlo",
}
_REFERENCE_SCANS = ("Gammex", "head")


def _with_default(record: Record, table: Table, scan: str, label: str) -> Table:
    """The default method's figures on a reference scan are stored once, so that no two pages differ."""
    return table | {label: stored(record, "reference", "scans")[scan]}


def beside_the_paper(record: Record, scan: str) -> str:
    methods = _with_default(record, stored(record, "paper", scan), scan, "default")
    rows = []
    for method, row in methods.items():
        published = _PUBLISHED[scan].get(method, [ABSENT] * len(_PUBLISHED_HEADINGS))
        rows.append([f"`{method}`", *cells(row, _COLUMNS), *published])
    return grid(["Method", *(column.heading for column in _COLUMNS), *_PUBLISHED_HEADINGS], rows)


def simulated(record: Record, scan: str) -> str:
    methods = stored(record, "paper-simulated", scan)
    return tabulated({f"`{method}`": row for method, row in methods.items()}, "Method", _COLUMNS)


def paper_curve(record: Record) -> str:
    miss = stored(record, "materials", "two-segment curve")["water"]["miss_percent"]
    own = stored(record, "paper-simulated", "Yin-Yang")["paper"]
    tissue = stored(record, "paper-simulated", "tissue curve")["Yin-Yang"]
    return paragraph(
        f"The two-segment curve misses the attenuation of water by {cell(miss, '.1f')}% at 60 keV. Given the "
        f"tissue curve, `paper` on the Yin-Yang phantom goes from an `mre` of {cell(own['mre'])} to "
        f"{cell(tissue['mre'])}."
    )


def _side_by_side(
    first_heading: str, labels: dict[str, str], by_scan: dict[str, Table], columns: tuple[Column, ...]
) -> str:
    headings = [f"{scan.capitalize()}: {column.heading}" for scan in by_scan for column in columns]
    rows = []
    for key, label in labels.items():
        values = [text for table in by_scan.values() for text in cells(table[key], columns)]
        rows.append([label, *values])
    return grid([first_heading, *headings], rows)


def ablation(record: Record) -> str:
    by_scan = {
        scan: _with_default(record, stored(record, "ablation", scan), scan, "joint")
        for scan in _REFERENCE_SCANS
    }
    return _side_by_side("Data and method", _ABLATION_LABELS, by_scan, (MRE, MRE_VOXEL))


def _two_digits(number: float) -> str:
    """Two significant digits, with no exponent."""
    exponent = int(f"{number:.1e}".split("e")[1])
    return f"{number:.{max(1 - exponent, 0)}f}"


def convergence(record: Record) -> str:
    curves = stored(record, "convergence", "solvers")
    rows = []
    for key, label in _SOLVER_LABELS.items():
        rows.append([label, *(_two_digits(curves[key][f"after_{passes}"]) for passes in (0, 3, 20))])
    headings = ["Solver", "RMSE at the start", "After 3 passes", "After 20 passes"]
    return grid(headings, rows + _PUBLISHED_CONVERGENCE)


def multiple_scatter(record: Record) -> str:
    by_scan = {scan: stored(record, "multiple-scatter", scan) for scan in _REFERENCE_SCANS}
    return _side_by_side("Estimate", _ESTIMATE_LABELS, by_scan, (Column("error, %", "percent"), SPMAPE))


def random_starts(record: Record) -> str:
    starts = {scan: stored(record, "multiple-scatter", scan)["starts"] for scan in _REFERENCE_SCANS}
    return tabulated(starts, "Scan", [Column("Least error, %", "least"), Column("Greatest error, %", "most")])


BLOCKS: dict[str, Block] = {
    "gammex": functools.partial(beside_the_paper, scan="Gammex"),
    "head": functools.partial(beside_the_paper, scan="head"),
    "yinyang": functools.partial(simulated, scan="Yin-Yang"),
    "knee": functools.partial(simulated, scan="knee"),
    "paper-curve": paper_curve,
    "ablation": ablation,
    "convergence": convergence,
    "multiple-scatter": multiple_scatter,
    "random-starts": random_starts,
}
