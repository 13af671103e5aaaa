"""Our method and the paper's, as parts for the one loop."""

from jdcbct._util.limits import MAX_VIEWS
from jdcbct.physics.curve import polyquant_curve
from jdcbct.scatter.body import OVERHANG_MM
from jdcbct.solver.estimates.hybrid import HybridScatter
from jdcbct.solver.method import Method
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.updates.paper_sart import PaperSart
from jdcbct.solver.updates.sart import WeightedSart


def default_method(overhang_mm: float = OVERHANG_MM) -> Method:
    """Cheap rounds settle the image, the drift and the unseen matter. Scatter is then computed in full."""
    steps = Schedule(
        passes=[0.5, 0.5, 1, 1, 1, 1, 1, 1, 0.5, 0.5],
        relaxation=[0.9, 0.9, 0.9, 0.9, 0.8, 0.7, 0.6, 0.4, 0.28, 0.15],
        effort=[0.04, 0.04, 0.04, 0.04, 0.2, 1, 1, 0, 0, 0],
        settled_below=[0, 0, 0, 0, 0, 0, 0.015, 0, 0, 0],
        most_subsets=[*[30] * 8, MAX_VIEWS, MAX_VIEWS],
        rough=[1, 1, 0, 0, 0, 0, 0, 0, 0, 0],
        extrude=[1, 1, 1, 1, 1, 1, 0, 0, 0, 0],
        may_stop=[0, 0, 0, 0, 0, 0, 0, 1, 1, 1],
        fit_drift=[0, 0, 1, 1, 1, 1, 1, 1, 0, 0],
        coarse=7,
    )
    scatter = HybridScatter.default(overhang_mm=overhang_mm)
    return Method("default", scatter, WeightedSart(), steps, tolerance=5e-4)


def paper_method() -> Method:
    """The published algorithm. With no prior and a curve that misses water, it misfits sound data too."""
    steps = Schedule(
        passes=[1, 1, 2, 2],
        relaxation=[0.5, 0.5, 0.3, 0.1],
        effort=[0.2, 0.2, 0.5, 1],
        corrections=[4, 10, 20, 30],
        rough=[1, 1, 1, 0],
        may_stop=False,
    )
    return Method(
        "paper",
        HybridScatter.paper(),
        PaperSart(),
        steps,
        curve=polyquant_curve(2),
        views_per_subset=1,
        fits_data=False,
    )
