"""The generated blocks of docs/accuracy.md, and the README's figures of accuracy."""

from experiments.figures.markdown import (
    ABSENT,
    BIAS,
    MRE,
    MRE_VOXEL,
    SPMAPE,
    WARNINGS,
    Block,
    Column,
    cell,
    grid,
    paragraph,
    stored,
    table_block,
    tabulated,
)
from experiments.figures.record import Record, Row


def versions(record: Record) -> str:
    """Which versions measured which parts."""
    parts_by_versions: dict[tuple[str, str], list[str]] = {}
    for name, part in record.items():
        if not name.startswith("benchmark"):
            parts_by_versions.setdefault((part["jdcbct"], part["jax"] or ABSENT), []).append(f"`{name}`")
    rows = [[", ".join(names), *pair] for pair, names in parts_by_versions.items()]
    return grid(["Parts", "Version of jdcbct", "Version of JAX"], rows)


def _fault_cell(outcome: Row) -> str:
    text = f"{cell(outcome['rise'], '+.2f')} {cell(outcome['warnings'][:1])}"
    return text if outcome["passed"] else f"**{text}, fails**"


def fault_table(record: Record) -> str:
    sound = stored(record, "faults", "sound")
    by_scan = [stored(record, "faults", scan) for scan in sound]
    rows = [["none; this row gives `mre` itself"]]
    rows[0] += [f"{cell(row['mre'])} {cell(row['warnings'])}" for row in sound.values()]
    for fault in by_scan[0]:
        rows.append([fault, *(_fault_cell(outcomes[fault]) for outcomes in by_scan)])
    passed = [outcome["passed"] for outcomes in by_scan for outcome in outcomes.values()]
    return f"{grid(['Fault', *sound], rows)}\n\nOf these {len(passed)} cases, {sum(passed)} pass."


def further_faults(record: Record) -> str:
    others = stored(record, "faults", "others")
    rod = others["rod"]
    return paragraph(
        "A 12 mm titanium rod in 220 mm of water, which scatter hides from the first image, reads an RED of "
        f"{cell(rod['red'])} where the truth is {cell(rod['true_red'])}. Its first warning is "
        f"{cell(rod['warnings'][:1])}. The measured disc `ta`, reconstructed as acrylic with the beam of its "
        f"data sheet, has the first warning {cell(others['disc']['warnings'][:1])}."
    )


def _disc_errors(record: Record) -> tuple[float, float]:
    """The largest and the mean size of the discs' errors, in percent."""
    sizes = [abs(row["error_percent"]) for row in stored(record, "discs", "discs").values()]
    return max(sizes), sum(sizes) / len(sizes)


def long_chords(record: Record) -> str:
    fit = stored(record, "discs", "calibration")["fit"]
    chords = stored(record, "discs", "chords")
    errors = [cell(row["error"], "+.3f") for row in chords.values()]
    sentence = paragraph(
        f"The fit adds {cell(fit['added_aluminium_mm'])} mm of aluminium and a background of "
        f"{cell(fit['background_percent'], '.1f')}% of the open beam."
    )
    return f"{sentence}\n\n{grid(['Chord, mm', *chords], [['mean error of the line integral', *errors]])}"


def single_scatter(record: Record) -> str:
    difference = stored(record, "monte-carlo", "single scatter")["Gammex"]["mean_size_percent"]
    return paragraph(
        "Behind the Gammex phantom, the solver's fast estimate of single scatter differs from the Monte "
        f"Carlo's by {cell(difference)}% on average over the shadow."
    )


def tg195(record: Record) -> str:
    by_spectrum = {name: stored(record, "monte-carlo", name) for name in ("56.4keV", "120kVp")}
    rows = []
    for component in by_spectrum["120kVp"]:
        ranges = [table[component] for table in by_spectrum.values()]
        texts = [f"{cell(row['least'], '+.1f')} to {cell(row['most'], '+.1f')}" for row in ranges]
        rows.append([component, *texts])
    return grid(["Scatter", "Difference at 56.4 keV, %", "Difference at 120 kVp, %"], rows)


def rtk_scan(record: Record) -> str:
    figures = stored(record, "rtk-scan", "figures")["figures"]
    rows = [
        ["the marker's distance from where RTK's FDK puts it, in voxels", cell(figures["from_rtk_voxels"])],
        [
            "its largest distance from its true place in MHA, NIfTI and DICOM, in voxels",
            cell(figures["from_truth_voxels"]),
        ],
        [
            "RMS difference between our FDK and RTK's over the object, with water as 1",
            cell(figures["fdk_rms"], ".3f"),
        ],
    ]
    return grid(["Figure", "Measured"], rows)


def linac_export(record: Record) -> str:
    change = stored(record, "linac-export", "pelvis")["pelvis"]["mre_change_at_most"]
    return paragraph(
        f"Its `mre` differs from that of the original scan file by at most {cell(change, '.3f')}."
    )


def headline(record: Record) -> str:
    rows = []
    for label, name in (("Gammex phantom", "Gammex"), ("head", "head")):
        before = stored(record, "paper", name)["uncorrected"]
        after = stored(record, "reference", "scans")[name]
        rows.append(
            [label, *(f"{cell(error)}%" for error in (before["mre"], after["mre"], after["mre_voxel"]))]
        )
    headings = [
        "Simulated scan",
        "Shading error before",
        "Shading error after",
        "Error voxel by voxel, after",
    ]
    return grid(headings, rows)


def commissioned_headline(record: Record) -> str:
    largest, mean = _disc_errors(record)
    linac = stored(record, "commissioned", "linac")["all measurements"]
    bench = stored(record, "commissioned", "bench")["all measurements"]
    return paragraph(
        f"After commissioning, eight **measured** acrylic discs read {cell(mean, '.1f')}% from their density "
        f"on average, and {cell(largest, '.1f')}% at worst. On two **simulated** scanners that differ from "
        f"their data sheets, the shading error is {cell(linac['mre'])}% in a pelvis and "
        f"{cell(bench['mre'])}% in a head, each on a couch."
    )


def commissioned(record: Record) -> str:
    columns = (MRE, MRE_VOXEL, BIAS, WARNINGS)
    rows = []
    for scanner, patient in (("linac", "pelvis"), ("bench", "head")):
        for knowledge, row in stored(record, "commissioned", scanner).items():
            values = [cell(row.get(column.key), column.form) for column in columns]
            rows.append([f"{scanner}, {patient}", knowledge, *values])
    return grid(["Scanner and patient", "Known from", *(column.heading for column in columns)], rows)


def population(record: Record) -> str:
    rows = []
    for use, part in (("development", "population"), ("fresh", "fresh-population")):
        for seed, row in stored(record, part, "summary").items():
            poor = f"{row['poor']}, of which {row['poor_and_silent']} without a warning"
            good = f"{row['good']}, of which {row['good_and_warned']} with a warning"
            rows.append([f"{seed}, {use}", str(row["cases"]), cell(row["median"]), poor, good])
    return grid(["Population", "Cases", "Median `mre`", "Cases above 1.5", "Cases below 1.0"], rows)


def worst_cases(record: Record) -> str:
    cases = stored(record, "fresh-population", "cases")
    worst = sorted(cases, key=lambda label: -cases[label]["mre"])[:4]
    return tabulated({label: cases[label] for label in worst}, "Case", (MRE, BIAS, WARNINGS))


def image_quality(record: Record) -> str:
    rows = []
    for photons, table in record["image-quality"]["tables"].items():
        for label, option in (("default", "none"), ("smoother", "`--smooth 2`")):
            pair = table[label], table[f"FDK beside {label}"]
            forms = {
                "edge_mm": ".1f",
                "soft_edge_mm": ".1f",
                "noise_percent": ".2f",
                "contrast_to_noise": ".1f",
            }
            values = [" / ".join(cell(row[key], form) for row in pair) for key, form in forms.items()]
            rows.append([f"{int(photons):,}", option, *values])
    headings = ["Bone's edge, mm", "Fat's edge, mm", "Noise, %", "Contrast-to-noise ratio"]
    return grid(["Photons", "Option", *headings], rows)


BLOCKS: dict[str, Block] = {
    "headline": headline,
    "commissioned-headline": commissioned_headline,
    "versions": versions,
    "reference-scans": table_block("reference", "scans", "Scan", MRE, MRE_VOXEL, SPMAPE, WARNINGS),
    "harder-cases": table_block("reference", "harder cases", "Case", MRE, MRE_VOXEL, SPMAPE, WARNINGS),
    "population": population,
    "worst-cases": worst_cases,
    "mcgpu": table_block(
        "mcgpu", "scans", "Scan", MRE, Column("Error of the tube's output, %", "tube_error_percent"), WARNINGS
    ),
    "grids": table_block(
        "grids", "parts", "Grid", Column("Worst slice's difference, %", "worst_slice_percent"), WARNINGS
    ),
    "image-quality": image_quality,
    "commissioned-scanners": commissioned,
    "discs": table_block(
        "discs",
        "discs",
        "Disc",
        Column("Error of the mean RED, %", "error_percent", "+.2f"),
        Column("Additive level, % of the open beam", "offset_percent", "+.2f"),
    ),
    "long-chords": long_chords,
    "measured-cylinder": table_block(
        "axis",
        "cylinder",
        "Geometry",
        Column("Column offset, mm", "offset_mm", ".3f"),
        Column("Sharpness, 1/m²", "sharpness", ".0f"),
    ),
    "axis-search": table_block(
        "axis",
        "reference scans",
        "Scan",
        Column("Error of the axis, pixels", "error_pixels", ".3f"),
        Column("The same from 200° of views", "short_scan_error_pixels", ".3f"),
        Column("Tilt found, degrees", "tilt_deg"),
        Column("Reversal found", "reversal_found"),
    ),
    "truncated-scans": table_block("truncated", "scans", "Scan", MRE, WARNINGS),
    "planning-ct": table_block(
        "planning-ct",
        "scans",
        "Scan and CT",
        MRE,
        Column("Error of the position, mm", "error_mm"),
        Column("Error of the rotation, degrees", "error_deg"),
        Column("Agreement", "agreement"),
        WARNINGS,
    ),
    "faults": fault_table,
    "further-faults": further_faults,
    "phantom-qa": table_block(
        "qa",
        "scans",
        "Scan",
        Column("Largest deviation, %", "deviation_percent", "+.2f"),
        Column("Uniformity, %", "uniformity_percent"),
        Column("Passes", "passed"),
        WARNINGS,
    ),
    "curve-errors": table_block(
        "materials",
        "curve errors",
        "Material",
        Column("True RED", "red", ".3f"),
        Column("Error at 80 kVp, %", "error_80_kvp", "+.1f"),
        Column("Error at 120 kVp, %", "error_120_kvp", "+.1f"),
    ),
    "stopping-power": table_block(
        "materials",
        "stopping power",
        "Tissue",
        Column("Ours at 100 MeV", "ours_100_mev", ".4f"),
        Column("PSTAR at 100 MeV", "pstar_100_mev", ".4f"),
        *(Column(f"Difference at {mev} MeV, %", f"difference_{mev}_mev", "+.2f") for mev in (70, 100, 200)),
    ),
    "linac-export": linac_export,
    "rtk-readers": table_block(
        "rtk-readers",
        "formats",
        "Format",
        Column("Pixels that differ", "differing_pixels", "d"),
        Column("Our angle less RTK's, degrees", "angle_deg", ".1f"),
        Column("Range of that over the views, degrees", "angle_range_deg", ".3f"),
        Column("Largest difference in the panel's offset, mm", "offset_mm", ".3f"),
    ),
    "orbits": table_block("orbits", "orbits", "Orbit", MRE, Column("Worst marker, voxels", "marker_voxels")),
    "rtk-scan": rtk_scan,
    "tg195": tg195,
    "single-scatter": single_scatter,
}
