"""A small eye session, fitted by the product's own step.

Each hemisphere is a plane sheet with its white surface at z = 0. V1 is a square that starts 2 mm
from the midline and at y = 0; V2, which has no columns, is the strip beyond it in y.
"""

import numpy as np
from scipy.signal import lfilter

from bids_stereo.analysis.glm.design import make_design
from bids_stereo.core.cortex import Patch
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Cleaning, Glm
from bids_stereo.core.space import Grid, Volume
from bids_stereo.io.images import write_image
from bids_stereo.io.sections import read_section
from bids_stereo.io.surfaces import write_mesh
from bids_stereo.io.text import write_table
from bids_stereo.steps.odc.runs import EyeRun, fit_eyes
from bids_stereo.steps.odc.sessions import EyeSession
from bids_stereo.steps.products import Hemisphere, Layers, PreprocessedRun, Slab
from bids_stereo.steps.workspace import Workspace, staged_files

TR_S, VOLUMES = 4.0, 66
VOXEL_MM, VERTEX_MM, THICKNESS_MM, GAP_MM, V2_MM = 0.7, 0.5, 2.8, 2.0, 5.0
_DURATIONS = np.repeat([12.0, 16, 20, 24, 20, 16, 12], 2)
EVENTS = Events(
    tuple(12 + np.cumsum(_DURATIONS) - _DURATIONS),
    tuple(_DURATIONS),
    {"eye": ("right", "left") * 7},
)


def stripes(xyz_mm, wavelength_mm=3.0):
    """From -1 (right eye) to 1 (left eye): stripes whose wave runs 30 degrees from the x axis."""
    along = xyz_mm[..., 0] * np.cos(np.pi / 6) + xyz_mm[..., 1] * np.sin(np.pi / 6)
    return np.sin(2 * np.pi * along / wavelength_mm)


def _sheet(start_mm, size_mm):
    """A mesh's points (n, 2) and faces."""
    x, y = (np.arange(0, own + 1e-6, VERTEX_MM) for own in size_mm)
    index = np.arange(len(x) * len(y)).reshape(len(x), len(y))
    a, b, c, d = (
        own.ravel() for own in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    points = np.stack(np.meshgrid(x + start_mm, y, indexing="ij"), -1).reshape(-1, 2)
    return points, np.concatenate([np.column_stack([a, b, c]), np.column_stack([a, c, d])])


def _cortex(folder, size_mm):
    surfaces, patches = {}, {"V1": {}, "V2": {}}
    for hemi, start_mm in (("L", -GAP_MM - size_mm), ("R", GAP_MM)):
        xy, faces = _sheet(start_mm, (size_mm, size_mm + V2_MM))
        surfaces[hemi] = Hemisphere(
            *(
                write_mesh(folder / f"{hemi}.{kind}.surf.gii", points, faces, hemi, kind)
                for kind, z in (("white", 0), ("pial", THICKNESS_MM))
                for points in [np.column_stack([xy, np.full(len(xy), z)])]
            )
        )
        for roi, inside in (("V1", xy[:, 1] < size_mm), ("V2", xy[:, 1] > size_mm + VOXEL_MM)):
            own = (np.cumsum(inside) - 1)[faces[inside[faces].all(axis=1)]]
            patches[roi][hemi] = folder / f"{roi}_{hemi}.npz"
            np.savez(patches[roi][hemi], **vars(Patch(np.flatnonzero(inside), own, xy[inside])))
    return surfaces, patches


def make_session(
    folder,
    *,
    signal=1.0,
    wavelength_mm=3.0,
    runs=4,
    tasks=("attend", "ignore"),
    surfaces=True,
    size_mm=16.0,
    noise=1.0,
    response=2.0,
    attention=0.0,
    profile=np.ones_like,
    pattern=None,
    ses="a",
    seed=0,
):
    """``runs`` in all, which take the ``tasks`` in turn. Sizes are in percent.

    Left minus right is ``signal * profile(depth) * pattern(xyz_mm)`` in V1, by default with
    ``stripes``. Grey matter answers either eye with ``response``, and with ``attention`` more in
    the first task. Without ``surfaces`` there are regions, but no depth and no hemispheres.
    """
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    low = np.array([-GAP_MM - size_mm - 0.3, -0.3, -VOXEL_MM / 2])
    high = np.array([GAP_MM + size_mm, size_mm + V2_MM, THICKNESS_MM + VOXEL_MM / 2])
    affine = np.diag([VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = low
    grid = Grid(tuple(np.ceil((high - low) / VOXEL_MM + 0.9).astype(int).tolist()), affine)
    x, y, z = (xyz := grid.points()).T

    def image(name, values):
        data = values.reshape(*grid.shape, *values.shape[1:]).astype(np.float32)
        return write_image(folder / f"{name}.nii.gz", Volume(data, affine))

    grey = (z > 0) & (z < THICKNESS_MM) & (np.abs(x) > GAP_MM - VOXEL_MM / 2)
    v1, depth = grey & (y < size_mm), np.clip(z / THICKNESS_MM, 0, 1)
    columns = pattern(xyz) if pattern else stripes(xyz, wavelength_mm)
    difference = signal * profile(depth) * columns * v1
    veins = (np.abs(np.abs(x) - GAP_MM - size_mm / 2) < VOXEL_MM) & (depth > 0.5)
    rest = 1000.0 - 300 * veins
    space = {"space": "T1w"} if surfaces else {}
    slab = Slab(space, image("mean", rest), image("mask", np.ones(len(x))))
    entities, made = {"sub": "01", "ses": ses}, []
    courses = make_design(EVENTS, EVENTS.columns["eye"], volumes=VOLUMES, tr_s=TR_S).task
    for index in range(runs):
        number, task = 1 + index // len(tasks), tasks[index % len(tasks)]
        common = grey * (response + attention * (task == tasks[0]))
        percent = courses @ [common + difference / 2, common - difference / 2]
        percent += noise * lfilter([1], [1, -0.2], rng.normal(size=percent.shape), axis=0)
        bold = image(f"bold{index}", (rest * (1 + percent / 100)).T)
        table = write_table(folder / f"{index}.tsv", ["trans_x"], rng.random((VOLUMES, 1)))
        named = {**entities, "task": task, "run": str(number)}
        run = PreprocessedRun(named, bold, VOLUMES, TR_S, 0.0, 0, table, slab.background, slab.mask)
        work = workspace(folder, f"fit{index}")
        fit = fit_eyes(work, run=run, slab=slab, events=EVENTS, settings=Glm(), cleaning=Cleaning())
        made.append(EyeRun(task, run, EVENTS, fit))
    meshes, patches, layers = {}, {}, Layers()
    if surfaces:
        meshes, patches = _cortex(folder, size_mm)
        layers = Layers(
            depth=image("depth", np.where(grey, depth, np.nan)),
            hemispheres=image("hemispheres", grey * (1 + (x > 0))),
        )
    regions = {"V1": image("V1", v1), "V2": image("V2", grey & ~v1)}
    return EyeSession(
        entities, None, tuple(made), slab, layers, regions, patches, image("veins", veins),
        meshes, "equivol",
    )  # fmt: skip


def workspace(folder, name):
    (root := folder / "work" / name).mkdir(parents=True, exist_ok=True)
    return Workspace(root, folder)


def section_of(work):
    """A step's one section, all of whose pictures exist."""
    files = staged_files(work.root)
    (file,) = (files[name] for name in files if name.endswith("_section.json"))
    section = read_section(file)
    assert all(figure.file in files for figure in section.figures)
    return section
