"""What one anatomical scan gives, on its own grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bids_stereo.core.errors import StereoError, Unworkable
from bids_stereo.core.mp2rage import Mp2rageSequence
from bids_stereo.core.space import Array, Volume
from bids_stereo.io.images import read_volume
from bids_stereo.io.plan.scans import AnatomicalScan, TransmitMap
from bids_stereo.preproc.distortion.measured import phase_to_radians
from bids_stereo.preproc.mp2rage import background, meninges, relaxometry, unified

MOST_WITHOUT_T1 = 0.25  # of the tissue; CSF and fat may lie beyond the lookup's ends


@dataclass
class Findings:
    """What goes into the report. ``done`` names the methods that ran."""

    summary: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    done: set[str] = field(default_factory=set)

    @contextmanager
    def attempt(self, file: Path, otherwise: str) -> Iterator[None]:
        """Turn a fault in the block into a warning that says what is lost."""
        try:
            yield
        except StereoError as error:
            problem = error.problem
            name = Path(problem.file or file).name
            self.warnings.append(f"{name}: {problem.cause} {otherwise} {problem.remedy}".strip())


def read_scan(scan: AnatomicalScan, masks: bool, found: Findings) -> dict[str, Volume]:
    """The images by name: always t1w, and those of unified, t1, t1_b1 (corrected for B1), r2star,
    dura and sinus that can be made. ``noisy`` is t1w before its background was removed, if it was.
    """
    image, is_exact = _t1_weighted(scan, found)
    texture = None if scan.complex_pairs else background.weight_from_texture(image.data)
    if not (scan.complex_pairs or scan.is_unified or texture is not None):
        if scan.sequence:
            found.warnings.append(
                f"{scan.files[0].name} lacks a unified image's background noise, so no T1 map is "
                "made. Add the scanner's UNIT1, or the phase of both inversions."
            )
        return {"t1w": image}
    maps = {"noisy": image.data}
    with found.attempt(scan.files[0], "It serves as a T1w only."):
        maps["unified"] = unified.from_stored(image.data)
        maps["noisy"] = unified.to_stored(maps["unified"])
    second = read_volume(scan.second_inversion) if scan.second_inversion else None
    weight = background.weight_from_inversion(second) if second else texture
    if weight is None:
        found.summary.append(f"{scan.files[0].name} has no background noise to remove.")
        weight = np.ones(image.grid.shape, np.float32)
    else:
        found.done.add("inversion" if second else "texture")
    tissue, stored = image.like(weight > 0.5), maps["noisy"]
    del image
    if scan.echoes:
        maps["r2star"] = _r2star(scan, tissue.data)
    if "unified" in maps and is_exact:
        flat = maps["unified"]
        if scan.sequence:
            maps |= _t1(flat, tissue, scan, scan.sequence, found)
            if "t1_b1" in maps:
                flat = relaxometry.at_nominal_b1(flat, maps["t1_b1"], scan.sequence)
                stored = unified.to_stored(flat)
            if texture is None and not scan.complex_pairs:
                found.warnings.append(
                    f"{scan.files[0].name} has no background noise. If it was denoised rather "
                    "than masked, the T1 map is biased."
                )
        if second and masks:
            flat = np.where(tissue.data, flat, np.nan)
            with found.attempt(scan.files[0], "Dura and sinuses are not masked."):
                maps |= _meninges(tissue.like(flat), second.data, maps.get("r2star"))
    maps["t1w"] = np.nan_to_num(stored - min(np.nanmin(stored), 0)) * weight
    return {name: tissue.like(data) for name, data in maps.items()}


def _t1_weighted(scan: AnatomicalScan, found: Findings) -> tuple[Volume, bool]:
    """The image as a scanner would store it, and whether its values can be trusted."""
    if not scan.complex_pairs:
        return read_volume(scan.files[0]), True
    (first_file, first_phase), (second_file, second_phase) = scan.complex_pairs
    try:
        turn = _radians(first_phase) - _radians(second_phase)
    except StereoError:
        if scan.image is None:
            raise
        turn = None
    first, second = read_volume(first_file), read_volume(second_file).data
    agree = turn is not None and unified.phases_agree(first.data, second, turn)
    if not agree:
        lost = "The scanner's UNIT1 is used" if scan.image else "Check the T1w; no T1 map is made"
        found.warnings.append(
            f"{first_phase.name}: The phases of the two inversions are not equal or opposed in "
            f"tissue, so they are mis-scaled or of different echo times. {lost}."
        )
        if scan.image:
            return read_volume(scan.image), True
    assert turn is not None
    found.done.add("unify")
    return first.like(unified.to_stored(unified.unify(first.data, second, turn))), agree


def _radians(file: Path) -> Array:
    try:
        return phase_to_radians(read_volume(file).data)
    except Unworkable as error:
        raise StereoError(file, error.problem.cause, error.problem.remedy) from error


def _r2star(scan: AnatomicalScan, tissue: Array) -> Array:
    files, times_s = zip(*scan.echoes, strict=True)
    rate = relaxometry.r2star_per_s([read_volume(file).data for file in files], times_s)
    return np.where(tissue, rate, np.nan)


def _t1(
    signal: Array, tissue: Volume, scan: AnatomicalScan, sequence: Mp2rageSequence, found: Findings
) -> dict[str, Array]:
    b1 = _transmit(scan.transmit, tissue, found) if scan.transmit else None
    t1_s = relaxometry.t1_map_s(np.where(tissue.data, signal, np.nan), sequence, b1)
    if (lost := np.isnan(t1_s[tissue.data]).mean()) > MOST_WITHOUT_T1:
        found.warnings.append(
            f"{scan.files[0].name}: {lost:.0%} of the head has no T1, because the sequence cannot "
            "give its signal or the B1 map does not reach it. Check the sidecars and the T1 map."
        )
    return {"t1" if b1 is None else "t1_b1": t1_s}


def _transmit(given: TransmitMap, tissue: Volume, found: Findings) -> Array | None:
    with found.attempt(given.file, "T1 is not corrected for B1."):
        ratio, unit = relaxometry.transmit_ratio(read_volume(given.file), tissue, given.nominal)
        if given.nominal is None:
            found.warnings.append(
                f"{given.file.name} names no unit. Going by its values, {unit:g} is taken as the "
                'nominal flip angle. Set its Units to "percent" or "ratio", or set '
                "anatomy.b1_nominal in the recipe."
            )
        return ratio
    return None


def _meninges(clean: Volume, second: Array, r2star: Array | None) -> dict[str, Array]:
    marks = meninges.find_landmarks(clean)
    masks = {"dura": meninges.dura_mask(clean, second, marks)}
    if r2star is not None:
        masks["sinus"] = meninges.sinus_mask(clean.like(r2star), marks)
        masks["dura"] &= ~masks["sinus"]
    return masks
