"""Participants made from nilearn's fsaverage5."""

from functools import cache

import nibabel as nib
import numpy as np
from nibabel.freesurfer import write_geometry
from nilearn.datasets import fetch_surf_fsaverage

from bids_stereo.io.surfaces import write_mesh
from bids_stereo.steps.products import Hemisphere

COUNT = 10_242


@cache
def mesh(kind, hemi="L"):
    side = {"L": "left", "R": "right"}[hemi]
    return nib.load(fetch_surf_fsaverage("fsaverage5")[f"{kind}_{side}"]).agg_data()


def subdivided(points, faces):
    """A vertex on each edge; also each vertex's two parents, which for an old one are itself."""
    pairs = np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    edges, middles = np.unique(pairs, axis=0, return_inverse=True)
    (a, b, c), (ab, bc, ca) = faces.T, len(points) + middles.reshape(-1, 3).T
    finer = np.hstack([[a, ab, ca], [ab, b, bc], [ca, bc, c], [ab, bc, ca]]).T
    parents = np.vstack([np.repeat(np.arange(len(points))[:, None], 2, axis=1), edges])
    return points[parents].mean(axis=1), finer, parents


def participant(folder, hemis="L", seed=None, fine=False):
    """The steps' arguments, and each vertex's parents (vertices, 2) on fsaverage5.

    The sphere has no footer and is off centre. With a seed, the vertices are shuffled.
    """
    spheres, surfaces = {}, {}
    for hemi in hemis:
        sphere, faces = mesh("sphere", hemi)
        parents = np.repeat(np.arange(COUNT)[:, None], 2, axis=1)
        if fine:
            sphere, faces, parents = subdivided(sphere, faces)
        if seed is not None:
            order = np.random.default_rng(seed).permutation(len(sphere))
            sphere, faces, parents = sphere[order], np.argsort(order)[faces], parents[order]
        white_mm = mesh("white", hemi)[0][parents].mean(axis=1)
        white = write_mesh(folder / f"{hemi}.surf.gii", white_mm, faces, hemi, "white")
        spheres[hemi], surfaces[hemi] = folder / f"{hemi}.sphere.reg", Hemisphere(white, white)
        write_geometry(spheres[hemi], sphere + np.array([5, -20, 15]), faces)
    return {"spheres": spheres, "surfaces": surfaces}, parents


def write_codes(path, codes):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.MGHImage(np.asarray(codes, np.float32)[:, None, None], np.eye(4)).to_filename(path)
    return path
