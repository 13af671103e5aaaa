"""The manual's drawing of the source, the panel and the axes, from the package's own geometry."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Circle

import jdcbct
from experiments.figures.workspace import Workspace

ANGLE_DEG = 30.0
SOD_MM = 500.0
SDD_MM = 800.0
OFFSET_MM = 110.0
WIDTH_MM = 400.0


def draw_geometry(workspace: Workspace) -> None:
    view = jdcbct.Geometry.circular([ANGLE_DEG], SOD_MM, SDD_MM, (4, 8), WIDTH_MM / 8, (0, OFFSET_MM))[0]
    source, across, normal = (np.asarray(vector)[:2] for vector in view.frame())
    foot = source + SDD_MM * normal
    centre = foot + OFFSET_MM * across
    first = centre - WIDTH_MM / 2 * across
    last = centre + WIDTH_MM / 2 * across
    figure = Figure(figsize=(6.4, 6.4), layout="constrained")
    axes = figure.subplots()

    def arrow(start: np.ndarray, end: np.ndarray, colour: str = "black") -> None:
        axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": colour})

    axes.fill(*np.transpose([source, first, last]), color="gold", alpha=0.25)
    axes.plot(*np.transpose([first, last]), color="tab:blue", linewidth=4)
    for line in ([source, foot], [(0, 0), (0, -SOD_MM)]):
        axes.plot(*np.transpose(line), "k--", linewidth=0.8)
    axes.plot(*np.transpose([source, centre, (0, 0)]), "ko")
    axes.add_patch(Circle((0, 0), 70, fill=False, color="grey"))
    axes.add_patch(Arc((0, 0), 500, 500, theta1=-90, theta2=ANGLE_DEG - 90))
    arrow(np.zeros(2), np.array([230, 0]))
    arrow(np.zeros(2), np.array([0, 170]))
    arrow(foot + 25 * normal, centre + 25 * normal, "tab:red")
    arrow(last, last + 90 * across, "tab:blue")
    labels = {
        "x": (240, -8),
        "y": (8, 170),
        "θ": (60, -285),
        "θ = 0": (-35, -SOD_MM - 30),
        "source": source + np.array([15, -15]),
        "SOD": source + 0.45 * SOD_MM * normal + 12 * across,
        "SDD − SOD": (-235, 130),
        "column 0": first + np.array([-110, -30]),
        "column offset": foot + np.array([-125, 75]),
        "$e_u$": last + 100 * across,
        "z and $e_v$ point at you": (-330, -330),
    }
    for text, place in labels.items():
        axes.text(*place, text, color="tab:red" if "offset" in text else "black")
    axes.set(aspect="equal", xlim=(-380, 380), ylim=(-550, 500))
    axes.axis("off")
    figure.savefig(workspace.pictures / "geometry.png", dpi=90)
