"""The true meshes, stored as FreeSurfer stores surfaces."""

from pathlib import Path

import numpy as np
from nibabel.freesurfer import write_geometry
from scipy.spatial.transform import Rotation

from bids_stereo.io.files import atomic
from bids_stereo.simulate.folder import Folder
from bids_stereo.simulate.head import Head

FREESURFER = Path("derivatives/freesurfer")
# Columns are the directions of the voxel axes. In tkRAS they are always left, inferior, anterior.
TK_AXES = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
TILT_DEG = (11.0, -6.0, 8.0)
C_RAS_MM = np.array([4.5, -13.0, 9.25])


def write_surfaces(folder: Folder, subject: str, head: Head, without: str = "") -> None:
    """Write ?h.white and ?h.pial as if made from an oblique volume that is off centre.

    Both of FreeSurfer's matrices count from the volume's middle voxel: with that offset v in mm,
    a point is ``axes @ v + c_ras`` in the scanner's world and ``TK_AXES @ v`` in tkRAS.
    """
    axes = Rotation.from_euler("xyz", TILT_DEG, degrees=True).as_matrix() @ TK_AXES
    footer = {
        "head": np.array([2, 0, 20]),
        "valid": "1  # volume info valid",
        "filename": "../mri/filled-pretess255.mgz",
        "volume": np.full(3, 256),
        "voxelsize": np.ones(3),
        **dict(zip(("xras", "yras", "zras"), axes.T, strict=True)),
        "cras": C_RAS_MM,
    }
    for side, mesh in head.hemispheres.items():
        for name, vertices_mm in (("white", mesh.white_mm), ("pial", mesh.pial_mm)):
            if f"{side.lower()}h.{name}" == without:
                continue
            tk_mm = (vertices_mm - C_RAS_MM) @ axes @ TK_AXES.T
            path = folder.claim(FREESURFER / subject / "surf" / f"{side.lower()}h.{name}")
            with atomic(path) as scratch:
                write_geometry(scratch, tk_mm, mesh.faces, "created by bids_stereo", footer)
