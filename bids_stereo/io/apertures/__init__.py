"""Mapping stimuli, from files of several layouts or from a description of the sequence."""

from bids_stereo.io.apertures.model import AperturePlan
from bids_stereo.io.apertures.read import read_apertures

__all__ = ["AperturePlan", "read_apertures"]
