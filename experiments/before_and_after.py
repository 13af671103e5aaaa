"""The README's picture: two simulated scans, before and after correction."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jdcbct
from experiments.paper.pictures import save


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    path, figure = parser.parse_args().picture, Figure((11, 2.7), layout="constrained")
    axes = figure.subplots(1, 4)
    for name, pair in zip(("gammex", "head"), axes.reshape(2, 2), strict=True):
        scanner = jdcbct.simulate.SCANNERS[name]
        scan, truth = jdcbct.simulate_scan(jdcbct.phantom(name), scanner.geometry(), scanner.beam())
        result = jdcbct.reconstruct(scan, truth.grid)
        for panel, title, red in zip(
            pair, ("before", "after"), (result.uncorrected, result.red), strict=True
        ):
            image = panel.imshow(np.asarray(red)[len(red) // 2], "gray", vmin=0.7, vmax=1.3)
            panel.set(title=f"{name.capitalize()}, {title}", xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="RED", pad=0.01)
    save(figure, path)


if __name__ == "__main__":
    main()
