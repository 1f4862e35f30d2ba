"""Susceptibility distortion: estimate a field in Hz, and place it on a run."""

from bids_stereo.preproc.distortion.fieldmap import FieldMap
from bids_stereo.preproc.distortion.measured import (
    field_from_hz,
    field_from_phase,
    phase_to_radians,
)
from bids_stereo.preproc.distortion.place import PlacedField, place_field, unwarp
from bids_stereo.preproc.distortion.reversed import field_from_reversed

__all__ = [
    "FieldMap",
    "PlacedField",
    "field_from_hz",
    "field_from_phase",
    "field_from_reversed",
    "phase_to_radians",
    "place_field",
    "unwarp",
]
