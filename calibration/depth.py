"""The analyses of position in depth."""

from calibration import depth_decoding, depth_iem, depth_joint, depth_series
from calibration.suite import Suite

SUITE = Suite(
    "depth",
    depth_series.data_set,
    depth_series.WEAK_SIGNAL,
    (*depth_decoding.ANALYSES, *depth_iem.ANALYSES, *depth_joint.ANALYSES),
)
