"""Measure the manual's accuracy figures again, and rewrite the pages that show them.

Each part is stored in docs/figures/measured.json as soon as it ends, and a part that fails does not stop the
others. Reconstructions are kept under experiments/output/ for as long as the package's code is unchanged, so
a run can be split or resumed. Empty that folder after changing a case.
"""

import argparse
import importlib
import sys
import time
import traceback
import warnings
from pathlib import Path

import jax

import jdcbct
from experiments.figures import pages, record
from experiments.figures.workspace import Workspace
from jdcbct.cli import runtime

# Each part's module and function. They are imported late, since some need RTK.
PARTS = {
    "reference": "reference:measure",
    "paper": "paper_results:on_reference_scans",
    "paper-simulated": "paper_results:on_simulated_scans",
    "ablation": "paper_results:ablation_study",
    "convergence": "paper_results:convergence_study",
    "multiple-scatter": "paper_results:kernel_against_network",
    "faults": "fault_table:measure",
    "commissioned": "commissioned:measure",
    "truncated": "truncated:without_a_ct",
    "planning-ct": "truncated:with_a_ct",
    "population": "unseen_scans:development_population",
    "fresh-population": "unseen_scans:fresh_population",
    "mcgpu": "unseen_scans:mcgpu_scans",
    "grids": "asked_grids:measure",
    "image-quality": "image_quality:measure",
    "linac-export": "linac_exports:pelvis_as_an_export",
    "discs": "measured_scans:acrylic_discs",
    "axis": "measured_scans:axis_search",
    "qa": "phantom_qa:measure",
    "materials": "materials:measure",
    "monte-carlo": "monte_carlo:measure",
    "orbits": "orbits:measure",
    "rtk-scan": "rtk_crosscheck:measure",
    "rtk-readers": "linac_exports:against_rtk_readers",
    "drawings": "drawings:draw_geometry",
}


def run_part(name: str, workspace: Workspace) -> None:
    module_name, function_name = PARTS[name].split(":")
    module = importlib.import_module(f"experiments.figures.{module_name}")
    tables = getattr(module, function_name)(workspace)
    if tables:
        record.store(name, tables)
        pages.rewrite()


def run_parts(names: list[str], workspace: Workspace) -> list[str]:
    """Run each part, and return the names of those that failed."""
    failed = []
    for name in names:
        start = time.perf_counter()
        try:
            run_part(name, workspace)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        outcome = "FAILED" if name in failed else "done"
        print(f"== {name}: {outcome} in {time.perf_counter() - start:.0f} s", flush=True)
        jax.clear_caches()  # the compiled code of all the parts together would fill the memory
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.figures", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="holds the reference data")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(PARTS)}")
    parser.add_argument("--pages", action="store_true", help="only rewrite the pages from the stored figures")
    arguments = parser.parse_args()
    if arguments.pages:
        pages.rewrite()
        return
    if arguments.folder is None or not (arguments.folder / "scans").is_dir():
        parser.error("give the folder that holds the reference data, or --pages")
    unknown = [name for name in arguments.parts if name not in PARTS]
    if unknown:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")

    runtime.configure()
    warnings.simplefilter("ignore", jdcbct.DataWarning)  # the tables list them
    failed = run_parts(arguments.parts or list(PARTS), Workspace.for_current_code(arguments.folder))
    outdated = [name for name, part in record.load().items() if part["jdcbct"] != jdcbct.__version__]
    if outdated:
        print(f"not yet measured with version {jdcbct.__version__}: {' '.join(outdated)}")
    if failed:
        sys.exit(f"failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
