"""Noisy receptive fields on fsaverage5, with the template of Benson et al. (2014) as the truth."""

from importlib.metadata import distribution

import igl
import nibabel as nib
import numpy as np

from bids_stereo.core.cortex import Cortex
from bids_stereo.preproc.mesh import adjacency, smooth, vertex_areas


def template(folder, hemi):
    """The cortex, and rows of x, y, sigma and the area's code."""
    meshes = distribution("nilearn").locate_file("nilearn/datasets/data/fsaverage5")
    side = {"L": "left", "R": "right"}[hemi]
    white, faces = nib.load(meshes / f"white_{side}.gii.gz").agg_data()
    pial, _ = nib.load(meshes / f"pial_{side}.gii.gz").agg_data()
    angle, eccentricity, sigma, area = (
        nib.load(folder / f"{side[0]}h.benson14_{name}.v4_0.mgz").get_fdata().ravel()[: len(white)]
        for name in ("angle", "eccen", "sigma", "varea")
    )
    x = eccentricity * np.sin(np.radians(angle)) * (1 if hemi == "L" else -1)
    truth = np.array([x, eccentricity * np.cos(np.radians(angle)), sigma, area])
    return Cortex(white.astype(float), pial.astype(float), faces.astype(np.int64)), truth


def refined(cortex, truth, times):
    """The back of the hemisphere, with each edge halved so many times."""
    back = cortex.faces[(cortex.mid_mm[cortex.faces, 1] < -50).all(axis=1)]
    used, faces = np.unique(back, return_inverse=True)
    codes = truth[3, :, None] == np.arange(13)
    rows = np.column_stack([cortex.white_mm, cortex.pial_mm, truth[:3].T, codes])[used]
    faces = faces.reshape(-1, 3)
    for _ in range(times):
        matrix, faces = igl.upsample_matrix(faces, len(rows))
        rows = matrix @ rows
    area = np.where(rows[:, 9] > 0, 0, rows[:, 9:].argmax(axis=1))
    return Cortex(rows[:, :3], rows[:, 3:6], faces), np.vstack([rows[:, 6:9].T, area])


def smooth_noise(cortex, rng, rows, sd_mm):
    """Rows of unit variance, smoothed by about ``sd_mm``."""
    count = len(cortex.white_mm)
    steps = round(2 * sd_mm**2 / vertex_areas(cortex.mid_mm, cortex.faces).mean())
    values = smooth(rng.normal(size=(count, rows)), adjacency(cortex.faces, count), steps)
    return (values / values.std(axis=0)).T


def measured(cortex, truth, radius_deg, seed, noise=1.0):
    """x, y and R² as a fit might give them.

    R² is 0.45 +- 0.15 in patches, and fades where a field leaves the stimulus. At 0.45 each
    coordinate errs by 0.25 degrees plus 5% of the eccentricity, and by more as R² falls; half of
    that variance is smooth over 2 mm. 5% of the mapped vertices and all others have random
    positions, with an R² of 0.03 on average.
    """
    rng = np.random.default_rng(seed)
    x, y, sigma, area = truth
    eccentricity = np.hypot(x, y)
    *shared, patches = smooth_noise(cortex, rng, 3, 2.0)
    seen = 1 / (1 + np.exp(np.clip(2 * (eccentricity - radius_deg) / (sigma + 0.1), -30, 30)))
    r2 = np.clip(0.45 + 0.15 * patches, 0.01, 0.9) * seen
    sd = noise * (0.25 + 0.05 * eccentricity) * np.sqrt(0.45 / r2)
    errors = sd * (np.array(shared) + rng.normal(size=(2, len(x)))) / np.sqrt(2)
    lost = (area == 0) | (r2 < 0.05) | (rng.random(len(x)) < 0.05)
    x, y = np.where(lost, rng.uniform(-radius_deg, radius_deg, (2, len(x))), truth[:2] + errors)
    return x, y, np.where(lost, rng.exponential(0.03, len(x)), r2)


def dice(areas, cortex, truth, radius_deg, within=True):
    """Of V1, V2, V3 and V3A, by area. Whatever is proposed beyond the field counts against it."""
    weights = vertex_areas(cortex.mid_mm, cortex.faces)
    scores = []
    for name, code in {"V1": 1, "V2": 2, "V3": 3, "V3A": 12}.items():
        true = (truth[3] == code) & (np.hypot(*truth[:2]) <= radius_deg) & within
        own = areas.get(name, np.zeros_like(true))
        scores.append(2 * weights[own & true].sum() / (weights[own].sum() + weights[true].sum()))
    return np.array(scores)
