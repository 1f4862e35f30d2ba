"""Meshes in FreeSurfer's format, written without the code under test."""

import numpy as np
from nibabel.freesurfer import write_geometry

LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
POINTS = np.array([[10.0, 0, 0], [0, 20, 0], [0, 0, 30], [-5, -5, -5]])
FACES = np.array([[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]])


def write_freesurfer(path, points=POINTS, faces=FACES, axes=LIA, centre=(0, 0, 0), **changes):
    footer = {
        "head": np.array([2, 0, 20]),
        "valid": "1  # volume info valid",
        "filename": "a=b/filled.mgz",
        "volume": np.array([320, 300, 208]),
        "voxelsize": np.array([0.7, 0.8, 0.9]),
        **dict(zip(("xras", "yras", "zras"), axes.T, strict=True)),
        "cras": np.array(centre, float),
        **changes,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_geometry(path, points, faces, "created by a test", footer)
    return path
