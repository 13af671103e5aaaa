"""Calibrate the beam on the short chords of a measured acrylic disc, and predict the long ones.

The data are the solid disc of the Helsinki Tomography Challenge 2022 (Meaney, Silva de Moura and
Siltanen; CC BY 4.0). Its height and scintillator are not published: 5 mm and 0.2 mm of CsI are assumed.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np

import jdcbct

FITTED_UP_TO_MM = 50.0
BAND_MM = 5.0


def read_disc(path: Path) -> jdcbct.Scan:
    with h5py.File(path) as file:
        line_integrals = file["CtDataLimited/sinogram"][()].T
        stated = {name: np.squeeze(value[()]) for name, value in file["CtDataLimited/parameters"].items()}
    shape = (1, line_integrals.shape[1])
    geometry = jdcbct.Geometry.circular(
        stated["angles"],
        stated["distanceSourceOrigin"],
        stated["distanceSourceDetector"],
        shape,
        stated["pixelSizePost"],
    )
    spectrum = jdcbct.tube_spectrum(45.0, {"Al": 0.5}, anode="Mo")
    beam = jdcbct.Beam(*spectrum, *jdcbct.detector_response("CsI", 0.2))
    return jdcbct.Scan(np.exp(-line_integrals)[:, None], np.ones(shape), geometry, beam)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("disc", type=Path, help="solid_disc_subsample73.mat")
    scan = read_disc(parser.parse_args().disc)
    result = jdcbct.calibrate(scan, "acrylic", 70.0, height_mm=5.0, longest_chord_mm=FITTED_UP_TO_MM)
    print(
        f"added aluminium {result.added_filter_mm:+.3f} mm, background {result.beam.background_fraction:.2%}"
    )
    for low_mm, error in result.band_errors(BAND_MM).items():
        role = "fitted" if low_mm < FITTED_UP_TO_MM else "predicted"
        print(f"{low_mm:4.0f} to {low_mm + BAND_MM:2.0f} mm  {error:+.4f}  {role}")


if __name__ == "__main__":
    main()
