"""The responses of receptive fields, and their derivatives.

A field is a row of x, y and the logarithm of sigma, then the model's own parameters: the exponent
(Kay et al. 2013), or the logarithm of the surround's relative size and its relative volume
(Zuiderbaan et al. 2012). Gaussians have unit volume.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.prf.design import Block, Design, Screen
from bids_stereo.core.space import Array

_BATCH = 96  # fields whose partial sums stay in the cache


def profiles(pixels_deg: Array, pixel_deg: float, centers_deg: Array, sigma_deg: Array) -> Array:
    """(fields, 3, pixels): a Gaussian on one axis, and its slopes in centre and log sigma."""
    inverse = (1 / sigma_deg).astype(np.float32)[:, None]
    distance = (pixels_deg - centers_deg.astype(np.float32)[:, None]) * inverse
    squared = distance * distance
    out = np.empty((len(distance), 3, len(pixels_deg)), np.float32)
    # The far tail is cut to zero, because subnormal numbers slow matrix products.
    height = np.exp(-0.5 * np.minimum(squared, 60)) * (squared < 60)
    out[:, 0] = height * (inverse * np.float32(pixel_deg / np.sqrt(2 * np.pi)))
    out[:, 1] = out[:, 0] * distance * inverse
    out[:, 2] = out[:, 0] * (squared - 1)
    return out


def _pooled(screen: Screen, images: Array, fields: Array, log_sigma: Array) -> Array:
    """(fields, 4, images): Gaussian sums of (x, y, images), then slopes in x, y and log sigma."""
    sigma_deg = np.exp(log_sigma)
    across = profiles(screen.x_deg, screen.pixel_deg[0], fields[:, 0], sigma_deg)
    up = profiles(screen.y_deg, screen.pixel_deg[1], fields[:, 1], sigma_deg)
    width, height, count = images.shape
    second = np.zeros((len(fields), 4, 3, height), np.float32)
    second[:, 0, 0] = second[:, 1, 1] = second[:, 3, 2] = up[:, 0]
    second[:, 2:, 0] = up[:, 1:]
    out = np.empty((len(fields), 4, count), np.float32)
    for start in range(0, len(fields), _BATCH):
        batch = slice(start, start + _BATCH)
        size = len(out[batch])
        partial = across[batch].reshape(-1, width) @ images.reshape(width, height * count)
        out[batch] = second[batch].reshape(size, 4, -1) @ partial.reshape(size, 3 * height, count)
    return out


def _gaussian(block: Block, fields: Array) -> Array:
    return _pooled(block.screen, block.mixed, fields, fields[:, 2])


def _compressive(block: Block, fields: Array) -> Array:
    """Sigma is the size of the response to a point: the Gaussian's over the exponent's root."""
    exponent = fields[:, 3:].astype(np.float32)
    log_sigma = fields[:, 2] + 0.5 * np.log(fields[:, 3])
    pooled = _pooled(block.screen, block.screen.frames, fields, log_sigma)
    drive = np.maximum(pooled[:, 0], 1e-30)
    response = np.where(pooled[:, 0] > 1e-30, drive**exponent, 0)
    slopes = pooled[:, 1:] / drive[:, None] * (exponent * response)[:, None]
    by_exponent = response * np.log(drive) + slopes[:, 2] * 0.5 / exponent
    every = np.concatenate([response[:, None], slopes, by_exponent[:, None]], axis=1)
    return np.tensordot(every, block.mixing, 1)


def _difference(block: Block, fields: Array) -> Array:
    surround = _pooled(block.screen, block.mixed, fields, fields[:, 2] + fields[:, 3])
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
