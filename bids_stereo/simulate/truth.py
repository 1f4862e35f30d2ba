"""Writing and reading what a simulation knows. All of it is in the head's (the T1w's) world."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import map_coordinates

from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.simulate.folder import TRUTH, Folder
from bids_stereo.simulate.head import TISSUES, CortexPoints, Head
from bids_stereo.simulate.patterns import Blobs
from bids_stereo.simulate.study import Study, TrueMap

MANUAL = Path("derivatives/manual")
SHIFT_KEY = "ShiftFromSecondSession"
SPOT_KEY = "BlindSpotCentre"


def _write(
    folder: Folder, subject: str, name: str, volume: Volume, top: Path = TRUTH, **sidecar: object
) -> None:
    folder.image(top / subject / f"{subject}_{name}.nii.gz", volume, sidecar)


def _spread(values: Array, where: Array) -> Array:
    labels = values.dtype == np.uint8
    data = np.zeros(where.shape, np.uint8) if labels else np.full(where.shape, np.nan, np.float32)
    data[where] = values
    return data


def _write_map(
    folder: Folder, subject: str, name: str, grid: Grid, where: Array, true: TrueMap
) -> None:
    data = _spread(true.values, where)
    sidecar = {"Units": true.units, "Description": true.description, **true.metadata}
    _write(folder, subject, name, Volume(data, grid.affine), TRUTH, **sidecar)


def write_study_truth(folder: Folder, subject: str, grid: Grid, head: Head, study: Study) -> None:
    """Write the study's maps, in the responsive grey matter of ``grid``."""
    where = head.labels(grid) == TISSUES.index("gm")
    points = head.locate(grid.points(where))
    chosen = study.responsive(points)
    where[where.copy()] = chosen
    for name, true in study.maps(points.only(chosen)).items():
        _write_map(folder, subject, name, grid, where, true)
    if not study.maps_on_vertices:
        return
    for side, mesh in head.hemispheres.items():
        points = CortexPoints(mesh.mid_mm, mesh.mid_mm, head.locate(mesh.mid_mm).depth)
        chosen = study.responsive(points)
        for name, true in study.maps(points.only(chosen)).items():
            path = TRUTH / subject / f"{subject}_hemi-{side}_{name}.func.gii"
            folder.vertex_map(path, _spread(true.values, chosen))


def write_anatomy_truth(
    folder: Folder, subject: str, grid: Grid, head: Head, field_hz: Blobs, study: Study
) -> None:
    """Write a participant's tissues, field and surfaces, and the regions as hand-made inputs."""

    def write(name: str, data: Array, top: Path = TRUTH, **sidecar: object) -> None:
        _write(folder, subject, name, Volume(data, grid.affine), top, **sidecar)

    labels = head.labels(grid)
    write("tissues", labels, Labels=dict(enumerate(TISSUES)))
    write("veins", head.paint(grid, {"vein": 1}), Description="Share of the voxel that is vein.")
    write("field", field_hz.on(grid), Units="Hz")
    grey = labels == TISSUES.index("gm")
    points = head.locate(grid.points(grey))
    depth = TrueMap(points.depth, "1", "Equivolume; 0 is white matter, 1 pia.")
    _write_map(folder, subject, "depth", grid, grey, depth)
    for name, member in study.regions(points).items():
        mask = np.zeros(grid.shape, np.uint8)
        mask[grey] = member
        write(f"label-{name}_mask", mask, MANUAL, Type="ROI")
    for side, mesh in head.hemispheres.items():
        for name, vertices_mm in (("white", mesh.white_mm), ("pial", mesh.pial_mm)):
            path = TRUTH / subject / f"{subject}_hemi-{side}_{name}.surf.gii"
            folder.surface(path, vertices_mm, mesh.faces)


def write_poses(folder: Folder, scan: Path, head_to_scanner: Array) -> None:
    header = [f"m{row}{column}" for row in range(4) for column in range(4)]
    folder.table(_poses_name(scan), header, head_to_scanner.reshape(-1, 16).tolist())


def _poses_name(scan: Path) -> Path:
    return TRUTH / scan.name.split("_")[0] / f"{scan.name.split('.')[0]}_headToScanner.tsv"


@dataclass(frozen=True)
class Truth:
    """Reads one participant's truth from a simulated data set."""

    bids_dir: Path
    subject: str = "sub-01"

    def head_to_scanner(self, scan: Path | str) -> Array:
        """The head's pose (volumes, 4, 4) in a run or field map, given by its path or file name."""
        return np.loadtxt(self.bids_dir / _poses_name(Path(scan)), skiprows=1).reshape(-1, 4, 4)

    def volume(self, name: str) -> Volume:
        """``tissues``, ``veins``, ``field``, ``depth``, a study's map, or ``label-<ROI>_mask``."""
        top = MANUAL if name.startswith("label-") else TRUTH
        image = nib.Nifti1Image.from_filename(self._path(top, f"{name}.nii.gz"))
        return Volume(np.asarray(image.dataobj), np.asarray(image.affine))

    def on(self, name: str, grid: Grid) -> Array:
        """A volume on a grid in the head's world.

        Labels and masks take the nearest voxel. Maps are trilinear among their defined voxels,
        and NaN where those have less than half the weight.
        """
        volume = self.volume(name)
        at = volume.grid.to_voxels(grid.points()).T.reshape(3, *grid.shape)
        if volume.data.dtype == np.uint8:
            return map_coordinates(volume.data, at, order=0)
        weight = map_coordinates(np.isfinite(volume.data).astype(np.float32), at, order=1)
        total = map_coordinates(np.nan_to_num(volume.data), at, order=1)
        return total / np.where(weight >= 0.5, weight, np.nan)

    def shift_mm(self, name: str) -> Array:
        """The shift (3,) of a map from the second session on: what lay at x lies at x + shift."""
        sidecar = json.loads(self._path(TRUTH, f"{name}.json").read_bytes())
        return np.array(sidecar.get(SHIFT_KEY, np.zeros(3)))

    def brain(self, grid: Grid) -> Array:
        """Which voxels of a grid in the head's world are grey or white matter."""
        return np.isin(self.on("tissues", grid), [TISSUES.index("gm"), TISSUES.index("wm")])

    def surface(self, hemi: str, name: str) -> tuple[Array, Array]:
        """Vertices (n, 3) and triangles (m, 3) of ``white`` or ``pial``, for ``L`` or ``R``."""
        image = nib.GiftiImage.from_filename(self._path(TRUTH, f"hemi-{hemi}_{name}.surf.gii"))
        return image.agg_data(("pointset", "triangle"))

    def vertices(self, hemi: str, name: str) -> Array:
        """A map of the prf or the odc study at the vertices (n,) of ``surface``."""
        image = nib.GiftiImage.from_filename(self._path(TRUTH, f"hemi-{hemi}_{name}.func.gii"))
        return image.darrays[0].data

    def profiles(self) -> dict[str, Array]:
        """The odc study's depth profiles: each column of their table, by name."""
        table = np.genfromtxt(self._path(TRUTH, "profiles.tsv"), names=True)
        return {name: table[name] for name in table.dtype.names or ()}

    def blind_spot_deg(self, hemi: str) -> Array:
        """The centre (rightwards, upwards) of the blind spot that ``L`` or ``R`` maps."""
        return np.array(json.loads(self._path(TRUTH, "eye.json").read_bytes())[SPOT_KEY][hemi])

    def _path(self, top: Path, ending: str) -> Path:
        return self.bids_dir / top / self.subject / f"{self.subject}_{ending}"
