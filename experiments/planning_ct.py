"""Reconstruct cropped scans with and without a planning CT, and try the registration on wrong CTs.

FOLDER holds scans and scanners. All CTs but the head's own are made here from the true volumes: moved,
deformed, shaded and noisy, and on a couch of their own.
"""

import time
from pathlib import Path

import numpy as np
from real_scanners import Trials, cropped, main, replace, true_volume
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jdcbct
from jdcbct import metrics
from jdcbct.jobs.planning_ct.placed import composed, voxels_to_mm
from jdcbct.jobs.planning_ct.surroundings import locate
from jdcbct.physics.hounsfield import DEFAULT_ENERGY_KEV, hounsfield_table
from jdcbct.preprocess.pipeline import preprocess
from jdcbct.report import write_comparison

HEAD_POSE = np.c_[Rotation.from_rotvec([0.06, 2.25, -1.78], degrees=True).as_matrix(), [13.5, 154.4, -422.3]]


def made_ct(path: Path, seed: int = 0, deformed_mm: float = 1.0, scale: float = 1.0) -> tuple:
    """The CT, and the scan's pose in it. The deformation is in RMS along each axis, with no mean."""
    truth, random = true_volume(path), np.random.default_rng(seed)
    grid, size = truth.grid, truth.grid.voxel_size[0]
    solid = ndimage.binary_opening(truth.red > 0.5, np.ones((1, 5, 5)))
    body = ndimage.binary_dilation([ndimage.binary_fill_holes(plane) for plane in solid], iterations=2)

    def smooth() -> np.ndarray:
        field = ndimage.gaussian_filter(random.standard_normal(grid.shape), 25 / size, mode="wrap")
        return (field - field[body].mean()) / field[body].std()

    places = np.indices(grid.shape) + np.array([smooth() for _ in range(3)]) * deformed_mm / size
    red = ndimage.map_coordinates(truth.red * body, places, order=1, mode="nearest") * (1 + 0.01 * smooth())
    back = np.flatnonzero(body.any((0, 2)))[-1]
    red = np.pad(red, [(0, 0), (0, 20), (0, 0)])
    red[:, back + 3 : back + 15] = np.r_[0.8, np.full(10, 0.08), 0.8][:, None]
    table = np.column_stack(hounsfield_table(DEFAULT_ENERGY_KEV))
    hu = np.interp(red, table[:, 1], table[:, 0]) + random.normal(0, 10, red.shape)
    turn = Rotation.from_rotvec(random.normal(0, 2, 3), degrees=True).as_matrix()
    pose = np.c_[turn, random.normal(0, 200, 3)]
    return jdcbct.PlanningCt(hu, composed(pose, scale * voxels_to_mm(grid)), table, name=path.stem), pose


def pose_errors(found: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """At the isocentre in mm, and in degrees."""
    turn = Rotation.from_matrix(found[:, :3] @ true[:, :3].T)
    return float(np.linalg.norm(found[:, 3] - true[:, 3])), float(np.rad2deg(turn.magnitude()))


class CtTrials(Trials):
    def compare(self, name: str, scan: jdcbct.Scan, path: Path, within: tuple, cts: dict) -> dict:
        truth, images = true_volume(path), {}
        z, y, x = np.ix_(*map(truth.grid.coordinates, range(3)))
        truth = replace(truth, mask=truth.mask & (np.hypot(x, y) < within[0]) & (np.abs(z) < within[1]))
        for label, (ct, pose) in cts.items():
            start, result = time.perf_counter(), jdcbct.reconstruct(scan, planning_ct=ct)
            seconds, figures = (
                time.perf_counter() - start,
                metrics.score_volume(result.red, result.grid, truth),
            )
            line = f"{name}, {label}: mre {figures['mre']:.2f}, {seconds:.0f} s"
            if (found := result.registration) is not None:
                line += ", agreement {:.2f}, {:.2f} mm, {:.2f}°".format(
                    found.agreement, *pose_errors(found.pose, pose)
                )
            print(line, [doubt.code for doubt in result.status.warnings], flush=True)
            images[label] = metrics.resample(result.red, result.grid, truth.grid)
        write_comparison(self.output / f"{name}.png", {"truth": truth.red} | images, truth.grid)
        return {label: image[truth.mask] for label, image in images.items()}

    def head_ct(self) -> jdcbct.PlanningCt:
        scans = self.folder / "scans"
        return jdcbct.read_ct(scans / "head_planning_ct.mha", scans / "planning_ct_table.csv")

    def head(self) -> None:
        (scan, path), ct = self.reference("head"), self.head_ct()
        indices = np.insert(np.indices(ct.hu.shape)[::-1], 3, 1, 0)
        apart = np.einsum("ij,j...->...i", ct.to_patient, indices) - HEAD_POSE @ [20, -10, 5, 1]
        with_ball = replace(ct, hu=np.where(np.linalg.norm(apart, axis=-1) < 10, 1000, ct.hu))
        cts = {"no CT": (None, None), "its CT": (ct, HEAD_POSE), "with a ball": (with_ball, HEAD_POSE)}
        images = self.compare("head in 64 columns", cropped(scan, 128, 64), path, (66, np.inf), cts)
        print(f"the ball changes it by at most {np.abs(images['with a ball'] - images['its CT']).max():.4f}")

    def others(self) -> None:
        for name, (scan, path), panel, within in [
            ("head in 64 columns, made CTs", self.reference("head"), (128, 64), (66, np.inf)),
            ("bench head in 64 columns", self.patient("bench"), (128, 64), (66, np.inf)),
            ("head in 16 rows", self.reference("head"), (16, 128), (np.inf, 8)),
            ("linac pelvis", self.patient("linac"), None, (np.inf, np.inf)),
        ]:
            cts = {f"a CT at {scale:.0%}": made_ct(path, scale=scale) for scale in (1, 0.97, 1.03)}
            self.compare(
                name, cropped(scan, *panel) if panel else scan, path, within, {"no CT": (None, None)} | cts
            )

    def poses(self) -> None:
        (head, head_path), (pelvis, pelvis_path) = map(self.reference, ("head", "pelvis"))
        for name, scan, path, other in [
            ("head", head, head_path, pelvis_path),
            ("head in 64 columns", cropped(head, 128, 64), head_path, pelvis_path),
            ("pelvis", pelvis, pelvis_path, head_path),
        ]:
            cts = {f"deformed by {mm} mm": [made_ct(path, seed, mm) for seed in range(4)] for mm in (1, 3)}
            ct, pose = made_ct(path)
            cts |= {
                "10% large": [made_ct(path, scale=1.1)],
                "another part of the body": [made_ct(other)],
                "mirrored": [(replace(ct, hu=ct.hu[..., ::-1]), pose)],
            }
            cleaned = preprocess(scan)
            for label, trials in cts.items():
                for ct, pose in trials:
                    try:
                        found, doubts = locate(cleaned, ct, jdcbct.Batches.for_device())
                    except jdcbct.InputError as error:
                        print(f"{name}, {label}: refused: {str(error)[:130]}", flush=True)
                        continue
                    line = "{:.2f}, {:.2f} mm, {:.2f}°".format(
                        found.agreement, *pose_errors(found.pose, pose)
                    )
                    print(f"{name}, {label}: {line}", [each.message[:40] for each in doubts], flush=True)


if __name__ == "__main__":
    main(CtTrials, ["head", "others", "poses"], __doc__)
