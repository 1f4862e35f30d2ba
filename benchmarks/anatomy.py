"""The builtin surfaces from a T1w alone, against the published ones of pycortex's subject S1.

    python benchmarks/anatomy.py PATH/TO/pycortex-s1

Occipital cortex is the hindmost quarter of each published white surface's length. V1 to V3 are the
published regions: a point belongs to them if the nearest published mid-surface vertex does.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import igl
import nibabel as nib
import numpy as np
from preprocessing import measure
from scipy.spatial import KDTree

from bids_stereo.core.cortex import GREY, HEMISPHERES, Cortex
from bids_stereo.core.space import Array, Grid
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.depth import voxel_layers
from bids_stereo.preproc.meshing import euler_number


def read_cortex(white: Path, pial: Path) -> Cortex:
    points, faces = nib.load(white).agg_data(("pointset", "triangle"))
    outer = nib.load(pial).agg_data("pointset")
    return Cortex(points.astype(float), outer.astype(float), faces.astype(np.int64))


def median_mm(points: Array, to_points: Array, to_faces: Array) -> float:
    return float(
        np.sqrt(np.median(igl.point_mesh_squared_distance(points, to_points, to_faces)[0]))
    )


def score(data: Path, hemi: str, ours: Cortex, grid: Grid) -> None:
    """Print distances from ours to the published surfaces and back, and the ribbons' overlap."""
    side = f"{hemi.lower()}h"
    theirs = read_cortex(data / f"surfaces/wm_{side}.gii", data / f"surfaces/pia_{side}.gii")
    ribbons = [voxel_layers({hemi: c}, grid, "equidist").tissues == GREY for c in (ours, theirs)]
    either = ribbons[0] | ribbons[1]
    places = (ours.mid_mm, theirs.mid_mm, grid.points(either))
    early = np.zeros(len(theirs.white_mm), bool)
    with np.load(data / "rois_v123.npz") as rois:
        early[np.concatenate([rois[f"V{n}_{side}"] for n in (1, 2, 3)])] = True
    y_mm, tree = theirs.white_mm[:, 1], KDTree(theirs.mid_mm)
    regions = {
        "occipital": [points[:, 1] < y_mm.min() + np.ptp(y_mm) / 4 for points in places],
        "V1-V3": [early[tree.query(points)[1]] for points in places],
        "all": [np.ones(len(points), bool) for points in places],
    }
    print(f"{hemi}: {len(ours.white_mm)} vertices, Euler number {euler_number(ours.faces)}")
    for name, (of_ours, of_theirs, of_voxels) in regions.items():
        line = f"  {name:10}"
        for kind in ("white", "pial"):
            a, b = getattr(ours, f"{kind}_mm"), getattr(theirs, f"{kind}_mm")
            there, back = (
                median_mm(a[of_ours], b, theirs.faces),
                median_mm(b[of_theirs], a, ours.faces),
            )
            line += f"{kind} {there:.2f} mm (back {back:.2f}), "
        a, b = (ribbon[either][of_voxels] for ribbon in ribbons)
        print(f"{line}ribbon Dice {2 * np.sum(a & b) / (a.sum() + b.sum()):.3f}")


def main(data: Path) -> None:
    t1w = data / "anatomicals/raw.nii.gz"
    with tempfile.TemporaryDirectory() as folder:
        bids, out = Path(folder, "raw"), Path(folder, "out")
        (bids / "sub-01/anat").mkdir(parents=True)
        description = {"Name": "pycortex S1", "BIDSVersion": "1.10.0"}
        (bids / "dataset_description.json").write_text(json.dumps(description))
        shutil.copyfile(t1w, bids / "sub-01/anat/sub-01_T1w.nii.gz")
        seconds, peak_mb = measure(bids, out, "participant", "--anat-only")
        print((out / "sub-01/log/steps.tsv").read_text())
        for hemi in HEMISPHERES:
            [white] = out.glob(f"sub-01/anat/*_hemi-{hemi}_white.surf.gii")
            [pial] = out.glob(f"sub-01/anat/*_hemi-{hemi}_pial.surf.gii")
            score(data, hemi, read_cortex(white, pial), read_volume(t1w).grid)
        print(f"whole command: {seconds:.0f} s, {peak_mb:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
