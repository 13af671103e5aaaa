"""Every method's figures of merit on each scan."""

from collections.abc import Mapping

from experiments.paper.study import Case
from jdcbct import Result
from jdcbct.metrics import score

_DECIMALS = {"spmape": 4, "mre": 2, "mre_voxel": 2, "bias": 2, "rmse": 4, "mae": 4}


def _cells(scores: Mapping[str, float]) -> list[str]:
    return [f"{scores[name]:.{decimals}f}" if name in scores else "–" for name, decimals in _DECIMALS.items()]


def tabulate(case: Case, name: str, results: Mapping[str, Result]) -> dict[str, dict[str, float]]:
    """Score each result, and publish the table under this name."""
    scores = {label: score(result, case.truth) for label, result in results.items()}
    case.publish(name, ["method", *_DECIMALS], [[label, *_cells(found)] for label, found in scores.items()])
    return scores


def run(case: Case) -> dict[str, dict[str, float]]:
    return tabulate(case, "table", case.results())
