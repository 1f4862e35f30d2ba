"""The anatomical reference, and the maps and masks that an MP2RAGE adds to it."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.results import Figure, Section
from bids_stereo.core.space import Volume
from bids_stereo.io import names
from bids_stereo.io.images import read_volume
from bids_stereo.io.plan.model import AnatomyPlan
from bids_stereo.io.plan.scans import AnatomicalScan
from bids_stereo.preproc.mp2rage.average import Mean, find_world, match
from bids_stereo.preproc.resample import Method, resample
from bids_stereo.reports.figures import slices
from bids_stereo.steps.anatomy_scan import Findings, read_scan
from bids_stereo.steps.products import PreparedAnatomy
from bids_stereo.steps.workspace import Workspace

_SAME_WORLD_VOXELS = 0.1  # a smaller move is within the error of the registration
MASKS = ("dura", "sinus")
OUTPUTS = {
    "t1w": (
        names.PREPROC_T1W,
        "The anatomical reference. Its world is the one that space-T1w names.",
        "arbitrary",
    ),
    "unified": (names.UNIT1, "The unified image, from -0.5 to 0.5.", "arbitrary"),
    "t1": (names.T1MAP, "T1, not corrected for B1.", "s"),
    "t1_b1": (names.T1MAP, "T1, corrected for B1.", "s"),
    "r2star": (names.R2STARMAP, "R2*, from the echoes of the second inversion.", "1/s"),
    "dura": (names.ANAT_MASK, "Dura and other dim tissue around the brain.", "mask"),
    "sinus": (names.ANAT_MASK, "Venous sinuses.", "mask"),
    "notbrain": (names.ANAT_MASK, "Dura and venous sinuses together.", "mask"),
}
MAP_FIGURES = (
    ("t1", "t1map", "T1 (s)"),
    ("t1_b1", "t1map", "T1 (s)"),
    ("r2star", "r2star", "R2* (1/s)"),
)
_LOOKUP = "T1 was looked up in the MP2RAGE signal model (Marques et al., 2010)"
METHODS = {
    "unify": "The unified image was computed from both inversions (Marques et al., 2010).",
    "inversion": "Background noise was removed where the second inversion had no signal.",
    "texture": "The unified image's background noise was found by its roughness and removed.",
    "t1": f"{_LOOKUP}, without B1 correction.",
    "t1_b1": f"{_LOOKUP}, and it and the T1w were corrected with a B1 map (Marques and "
    "Gruetter, 2013).",
    "r2star": "R2* was fitted to the log of the echoes by weighted least squares.",
    "dura": "Dura was masked by its low signal in the second inversion.",
    "sinus": "Venous sinuses were masked by their high R2*.",
    "average": "The anatomical scans were registered rigidly to the first and averaged.",
    "world": "The anatomy was registered rigidly to a given T1w, without resampling.",
}
REFERENCES = {
    "Marques et al., 2010": "Marques JP, Kober T, Krueger G, van der Zwaag W, Van de Moortele PF, "
    "Gruetter R (2010). MP2RAGE, a self bias-field corrected sequence for improved segmentation "
    "and T1-mapping at high field. NeuroImage 49, 1271-1281.",
    "Marques and Gruetter, 2013": "Marques JP, Gruetter R (2013). New developments and "
    "applications of the MP2RAGE sequence: focusing the contrast and high spatial resolution R1 "
    "mapping. PLoS ONE 8, e69294.",
}


def prepare_anatomy(work: Workspace, *, plan: AnatomyPlan) -> PreparedAnatomy:
    """Write the T1w on the first scan's grid, with whatever maps and masks the scans allow."""
    first, *repeats = plan.scans or (AnatomicalScan(plan.t1w),)
    found = Findings([f"The anatomical reference has the grid of {plan.t1w.name}."])
    images = read_scan(first, plan.masks, found)
    figures = []
    if "noisy" in images:
        before, after = slices.before_after(images.pop("noisy"), images["t1w"])
        caption = "The unified image without its background noise."
        figures.append(work.save_figure(plan.entities, "background", after, caption, before))
    average = _Average(first, images)
    for number, scan in enumerate(repeats, start=2):
        with found.attempt(scan.files[0], "It is left out of the average."):
            before, after = average.add(scan, read_scan(scan, plan.masks, found), found)
            caption = f"{scan.files[0].name} under the edges of the reference."
            figures.append(work.save_figure(plan.entities, f"scan{number}", after, caption, before))
    images = average.images()
    if plan.world:
        with found.attempt(plan.world, "The anatomy stays in its scan's world."):
            images = _in_world(images, plan.world, found)
    files = {}
    for name, image in images.items():
        kind, description, units = OUTPUTS[name]
        is_mask = kind is names.ANAT_MASK
        files[name] = work.save_image(
            kind,
            {**plan.entities, "desc": name} if is_mask else plan.entities,
            image,
            description=description,
            units=units,
            sources=average.sources(name),
            metadata={"Type": "ROI"} if is_mask else {"SkullStripped": False},
        )
    work.report(plan.entities, "anatomy", _section(work, plan, images, figures, found))
    return PreparedAnatomy(files["t1w"], files.get("notbrain"))


def _in_world(images: dict[str, Volume], file: Path, found: Findings) -> dict[str, Volume]:
    """The same voxels, with headers that place them on another program's T1w."""
    fit = find_world(images["t1w"], read_volume(file))
    if fit.moved_mm < _SAME_WORLD_VOXELS * images["t1w"].grid.voxel_mm.min():
        found.summary.append(f"It already lies in the world of {file.name}.")
        return images
    found.done.add("world")
    found.summary.append(f"It was moved by {fit.moved_mm:.2f} mm into the world of {file.name}.")
    ours_to_theirs = np.linalg.inv(fit.fixed_to_moving)
    return {name: image.moved(ours_to_theirs) for name, image in images.items()}


class _Average:
    """Each kind of image, averaged on the first scan's grid over the scans that give it."""

    def __init__(self, first: AnatomicalScan, images: dict[str, Volume]) -> None:
        self.grid = images["t1w"].grid
        self.means = {n: Mean(np.asarray(image.data, np.float32)) for n, image in images.items()}
        self.scans = defaultdict(list, {name: [first] for name in images})

    def add(
        self, scan: AnatomicalScan, images: dict[str, Volume], found: Findings
    ) -> tuple[bytes, bytes]:
        """Register and add a scan, emptying ``images``; give pictures of before and after."""
        images.pop("noisy", None)
        if ("unified" in images) != ("unified" in self.means):
            raise Unworkable("Only one of it and the reference is a unified image.", "")
        reference = Volume(self.means["t1w"].data, self.grid.affine)
        fit, scale = match(reference, images["t1w"])
        placed = images["t1w"].moved(np.linalg.inv(fit.fixed_to_moving))
        pictures = slices.before_after(images["t1w"], placed, edges=reference)
        while images:
            name, image = images.popitem()
            source = image.like(np.asarray(image.data, np.float32))
            # Lanczos keeps the T1w sharp, but would ring at the steep edges of maps and masks.
            method: Method = "lanczos" if name in ("t1w", "unified") else "linear"
            data = resample(source, self.grid, fit.fixed_to_moving, method).data
            if name == "t1w":
                data = np.maximum(data * scale, 0)
            if name == "unified":
                data = np.clip(data, -0.5, 0.5)
            if name in self.means:
                self.means[name].add(data)
            else:
                self.means[name] = Mean(data)
            self.scans[name].append(scan)
        found.done.add("average")
        found.summary.append(
            f"{scan.files[0].name} was moved by {fit.moved_mm:.2f} mm and averaged in."
        )
        return pictures

    def images(self) -> dict[str, Volume]:
        data = {name: mean.data for name, mean in self.means.items()}
        if "t1_b1" in data:
            data.pop("t1", None)
        if masks := {name: data[name] > 0.5 for name in MASKS if name in data}:
            data |= {**masks, "notbrain": np.any(list(masks.values()), axis=0)}
        return {name: Volume(values, self.grid.affine) for name, values in data.items()}

    def sources(self, name: str) -> list[Path]:
        scans = self.scans["dura" if name == "notbrain" else name]
        maps = [scan.transmit.file for scan in scans if scan.transmit and name == "t1_b1"]
        return list(dict.fromkeys([*(file for scan in scans for file in scan.files), *maps]))


def _section(
    work: Workspace,
    plan: AnatomyPlan,
    images: dict[str, Volume],
    figures: list[Figure],
    found: Findings,
) -> Section:
    t1w, masks = images["t1w"], {name: images[name] for name in MASKS if name in images}
    for name, mask in masks.items():
        volume_ml = mask.data.sum() * np.prod(mask.grid.voxel_mm) / 1000
        found.summary.append(f"The {name} mask holds {volume_ml:.1f} ml.")
    picture = slices.anatomy(t1w, masks=masks)
    figures = [*figures, work.save_figure(plan.entities, "t1w", picture, "The reference.")]
    for name, desc, label in MAP_FIGURES:
        if name in images:
            picture = slices.stat_map(t1w, images[name], label=label, diverging=False)
            figures.append(work.save_figure(plan.entities, desc, picture, OUTPUTS[name][1]))
    methods = tuple(text for name, text in METHODS.items() if name in {*found.done, *images})
    return Section(
        topic="anatomy",
        title="The anatomical reference",
        summary=tuple(found.summary),
        warnings=tuple(dict.fromkeys(found.warnings)),
        methods=methods,
        references=tuple(full for short, full in REFERENCES.items() if short in " ".join(methods)),
        figures=tuple(figures),
    )
