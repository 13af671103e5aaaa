"""All of the paper's experiments, on each scan. An interrupted run resumes where it stopped."""

import json

from experiments import multiple_scatter
from experiments.paper import ablation, convergence, scatter_maps, slices, tables
from experiments.paper.study import Case, parse_cases
from jdcbct.cli import runtime
from jdcbct.io.atomic import atomic_output


def kernel_against_network(case: Case) -> None:
    path = case.cache / "multiple_scatter.json"
    if not path.exists():
        effort = multiple_scatter.QUICK if case.quick else multiple_scatter.FULL
        figures = multiple_scatter.measure(
            case.scan, case.truth, effort, case.folder / "multiple_scatter.png"
        )
        with atomic_output(path) as draft:
            draft.write_text(json.dumps(figures))
    print(f"\n{case.name}: multiple scatter\n\n{path.read_text()}", flush=True)


def run(case: Case) -> None:
    for experiment in (tables, slices, scatter_maps, ablation, convergence):
        experiment.run(case)
    if "default" in case.methods:
        kernel_against_network(case)


def main() -> None:
    cases = parse_cases(__doc__)
    runtime.configure()
    for case in cases:
        run(case)


if __name__ == "__main__":
    main()
