"""The responses of receptive fields, and their derivatives.

A field is a row of x, y and the logarithm of sigma, then the model's own parameters: the exponent
(Kay et al. 2013), or the logarithm of the surround's relative size and its relative volume
(Zuiderbaan et al. 2012). Gaussians have unit volume.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.prf.design import Block, Design
from bids_stereo.core.space import Array


def _gaussian(block: Block, fields: Array) -> Array:
    return block.mixed.pooled(fields[:, :2], np.exp(fields[:, 2]))


def _compressive(block: Block, fields: Array) -> Array:
    """Sigma is the size of the response to a point: the Gaussian's over the exponent's root."""
    exponent = fields[:, 3:].astype(np.float32)
    # The exponent magnifies the Gaussian's tails, so the blurred copies are not exact enough.
    pooled = block.screen.frames.pooled(fields[:, :2], np.exp(fields[:, 2]) * fields[:, 3] ** 0.5)
    drive = np.maximum(pooled[:, 0], 1e-30)
    response = np.where(pooled[:, 0] > 1e-30, drive**exponent, 0)
    slopes = pooled[:, 1:] / drive[:, None] * (exponent * response)[:, None]
    by_exponent = response * np.log(drive) + slopes[:, 2] * 0.5 / exponent
    every = np.concatenate([response[:, None], slopes, by_exponent[:, None]], axis=1)
    return np.tensordot(every, block.mixing, 1)


def _difference(block: Block, fields: Array) -> Array:
    surround = block.mixed.pooled(fields[:, :2], np.exp(fields[:, 2] + fields[:, 3]))
    weighted = fields[:, 4, None, None].astype(np.float32) * surround
    both = _gaussian(block, fields) - weighted
    return np.concatenate([both, -weighted[:, 3:], -surround[:, :1]], axis=1)


@dataclass(frozen=True)
class Extra:
    """A parameter beyond position and size, in the units that it is searched in."""

    name: str
    start: float
    low: float
    high: float
    logarithmic: bool = False


@dataclass(frozen=True)
class Model:
    respond: Callable[[Block, Array], Array]
    extras: tuple[Extra, ...] = ()
    linear: bool = True

    def responses(self, design: Design, fields: Array) -> Array:
        """(fields, 1 + parameters, dimensions): each field's response, then its derivatives."""
        return np.concatenate([self.respond(block, fields) for block in design.blocks], axis=2)


# The other models start as the plain Gaussian, so they never fit worse than it.
MODELS = {
    "gaussian": Model(_gaussian),
    "compressive": Model(_compressive, (Extra("exponent", 1, 0.1, 1.5),), linear=False),
    "dog": Model(
        _difference,
        (
            Extra("surround_ratio", np.log(2.5), np.log(1.25), np.log(10), logarithmic=True),
            Extra("surround_weight", 0, 0, 1.5),
        ),
    ),
}
