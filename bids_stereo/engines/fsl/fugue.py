"""The field from a phase difference, by PRELUDE and FUGUE."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array, Volume
from bids_stereo.engines.checks import check_field
from bids_stereo.engines.convert import write_input
from bids_stereo.engines.fsl.package import interface
from bids_stereo.engines.programs import run, scratch
from bids_stereo.io.images import read_volume
from bids_stereo.preproc.distortion import FieldMap, measured
from bids_stereo.preproc.distortion.fieldmap import extend
from bids_stereo.preproc.distortion.measured import TURN

# Of the tissue, in its largest piece. The scalp may be apart from the brain, but not a hemisphere.
LEAST_SHARE = 0.6


def field_from_phase(phase_difference: Volume, magnitude: Volume, echo_gap_s: float) -> FieldMap:
    """The field from the later echo's phase minus the earlier echo's, in radians."""
    # PRELUDE would unwrap even noise, which the built-in estimator refuses. Its field is not used.
    magnitude = measured.field_from_phase(phase_difference, magnitude, echo_gap_s).magnitude
    tissue = largest_piece(measured.phase_tissue(phase_difference, magnitude)[1])
    with scratch():
        finished = run(prelude_command(phase_difference, magnitude, tissue))
        with finished.reading():
            unwrapped = read_volume(Path("unwrapped.nii"))
            rate = to_radians_per_s(unwrapped, phase_difference, tissue, echo_gap_s)
        finished = run(fugue_command(rate, tissue))
        with finished.reading():
            field_hz = to_field(read_volume(Path("field.nii")), rate, tissue)
    return FieldMap(field_hz, magnitude)


def largest_piece(tissue: Array) -> Array:
    """PRELUDE unwraps only the largest connected part of its mask, and leaves zero elsewhere."""
    pieces, _ = ndimage.label(tissue)
    largest = pieces == np.bincount(pieces[tissue]).argmax()
    if (share := largest.sum() / tissue.sum()) < LEAST_SHARE:
        raise Unworkable(
            f"The field map's tissue is in pieces: PRELUDE would unwrap only {share:.0%} of it.",
            "Use the built-in engine for distortion, which unwraps every piece.",
        )
    return largest


def prelude_command(phase: Volume, magnitude: Volume, tissue: Array) -> Any:
    """Write the inputs in the current folder, and give the command."""
    wrapped = np.angle(np.exp(1j * np.where(tissue, phase.data, 0)))
    return interface(
        "PRELUDE",
        phase_file=write_input("phase.nii", phase.like(wrapped)).name,
        magnitude_file=write_input("magnitude.nii", magnitude).name,
        mask_file=write_input("tissue.nii", phase.like(tissue)).name,
        unwrapped_phase_file="unwrapped.nii",
    )


def to_radians_per_s(unwrapped: Volume, phase: Volume, tissue: Array, echo_gap_s: float) -> Volume:
    """PRELUDE's result in FUGUE's unit, with the whole turns that unwrapping leaves open settled.

    The median is put nearest to 0 Hz, because the scanner tunes its frequency to the head.
    """
    check_field(unwrapped, phase.grid)
    if np.mean(np.cos(unwrapped.data - phase.data)[tissue] > 0.99) < 0.9:
        raise ValueError(
            "the unwrapped phase differs from the measured one by more than whole turns"
        )
    radians = unwrapped.data - TURN * np.rint(np.median(unwrapped.data[tissue]) / TURN)
    return phase.like(np.where(tissue, radians / echo_gap_s, 0))


def fugue_command(radians_per_s: Volume, tissue: Array) -> Any:
    """Write the inputs in the current folder, and give the command."""
    return interface(
        "FUGUE",
        fmap_in_file=write_input("rate.nii", radians_per_s).name,
        mask_file=write_input("tissue.nii", radians_per_s.like(tissue)).name,
        despike_2dfilter=True,
        fmap_out_file="field.nii",
    )


def to_field(saved: Volume, given: Volume, tissue: Array) -> Volume:
    """FUGUE's map, in rad/s and masked, as Hz that continue beyond the tissue."""
    saved_hz = saved.like(saved.data / TURN)
    check_field(saved_hz, given.grid)
    if given.data.any() and not saved.data[tissue].any():
        raise ValueError("the field is blank")
    return given.like(extend(saved_hz.data, tissue))
