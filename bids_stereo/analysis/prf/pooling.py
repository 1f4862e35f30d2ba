"""Gaussian sums over a stack of images, as two matrix products.

A Gaussian is a narrower one applied to a blurred image, and a blurred image needs few samples. So
wide fields use small copies of the stack. With the samples one blur apart and the remaining
Gaussian at least that wide, the sums are right to 2 exp(-pi^2), or 1e-4.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_stereo.core.space import Array

_BATCH = 96  # fields whose partial sums stay in the cache
_BLURS = (2.0, 3.0, 4.5, 7.0, 11.0)  # in pixels
_MARGIN = 4.5  # blurs beyond the edge


@dataclass(frozen=True, eq=False)
class Images:
    values: Array  # (x, y, images) float32, centred on fixation
    pixel_deg: tuple[float, float]
    blur_deg: float = 0.0
    reach: float = 5.0  # in sigmas, beyond which a Gaussian is zero

    def profiles(self, axis: int, centers_deg: Array, sigma_deg: Array) -> Array:
        """(fields, 3, pixels): a Gaussian on one axis, and its slopes in centre and log sigma."""
        pixels_deg = _centered(self.values.shape[axis], self.pixel_deg[axis])
        variance = sigma_deg**2 - self.blur_deg**2
        inverse = (variance**-0.5).astype(np.float32)[:, None]
        distance = (pixels_deg - centers_deg.astype(np.float32)[:, None]) * inverse
        squared = distance * distance
        out = np.empty((len(distance), 3, len(pixels_deg)), np.float32)
        # The tail is cut to zero, which also keeps slow subnormal numbers out of the products.
        height = np.exp(-0.5 * np.minimum(squared, self.reach**2)) * (squared < self.reach**2)
        out[:, 0] = height * (inverse * np.float32(self.pixel_deg[axis] / np.sqrt(2 * np.pi)))
        out[:, 1] = out[:, 0] * distance * inverse
        out[:, 2] = out[:, 0] * (squared - 1) * (sigma_deg**2 / variance).astype("f4")[:, None]
        return out

    def on_lattice(self, x_deg: Array, y_deg: Array, sigma_deg: float) -> Array:
        """(x, y, images): the sums under Gaussians of one size."""
        across = self.profiles(0, x_deg, np.full(len(x_deg), sigma_deg))[:, 0]
        up = self.profiles(1, y_deg, np.full(len(y_deg), sigma_deg))[:, 0]
        return up @ np.tensordot(across, self.values, 1)

    def blurred(self, blur_deg: float) -> "Images":
        sides_deg = np.multiply(self.values.shape[:2], self.pixel_deg)
        x, y = (_centered(int(side / blur_deg + 2 * _MARGIN), blur_deg) for side in sides_deg)
        values = self.on_lattice(x, y, blur_deg)
        return Images(values * (abs(values) > 1e-10), (blur_deg, blur_deg), blur_deg)

    def pooled(self, centers_deg: Array, sigma_deg: Array) -> Array:
        """(fields, 4, images): the sums, then their slopes in x, y and log sigma."""
        across, up = (self.profiles(axis, centers_deg[:, axis], sigma_deg) for axis in (0, 1))
        count = self.values.shape[2]
        out = np.zeros((len(sigma_deg), 4, count), np.float32)
        for batch in self._neighbours(centers_deg):
            columns, rows = _support(across[batch, 0]), _support(up[batch, 0])
            patch = self.values[columns, rows]
            if patch.size:
                (width, height, _), size = patch.shape, len(batch)
                half = across[batch, :, columns].reshape(-1, width) @ patch.reshape(width, -1)
                second = np.zeros((size, 4, 3, height), np.float32)
                second[:, 0, 0] = second[:, 1, 1] = second[:, 3, 2] = up[batch, 0, rows]
                second[:, 2:, 0] = up[batch, 1:, rows]
                out[batch] = second.reshape(size, 4, -1) @ half.reshape(size, -1, count)
        return out

    def _neighbours(self, centers_deg: Array) -> Iterator[Array]:
        """Batches of fields that lie close together, and so need only a patch of the images."""
        shape = np.array(self.values.shape[:2])
        tiles = np.maximum(np.minimum(shape // 12, int(np.sqrt(len(centers_deg) / 12))), 1)
        places = np.clip((centers_deg / (shape * self.pixel_deg) + 0.5) * tiles, 0, tiles - 1)
        tile = places.astype(int) @ [tiles[1], 1]
        for number in np.unique(tile):
            members = np.flatnonzero(tile == number)
            for start in range(0, len(members), _BATCH):
                yield members[start : start + _BATCH]


def _support(profiles: Array) -> slice:
    used = np.flatnonzero(profiles.any(axis=0))
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)


def _centered(count: int, step_deg: float) -> Array:
    return ((np.arange(count) - (count - 1) / 2) * step_deg).astype(np.float32)


class Pyramid:
    """A stack and its blurred copies, which gives each field the smallest that it can use."""

    def __init__(self, images: Images) -> None:
        blurs_deg = np.array(_BLURS) * max(images.pixel_deg)
        self._levels = [images, *(images.blurred(float(blur)) for blur in blurs_deg)]
        self._least_deg = np.sqrt(2) * blurs_deg

    def level(self, sigma_deg: float) -> Images:
        return self._levels[np.searchsorted(self._least_deg, sigma_deg)]

    def pooled(self, centers_deg: Array, sigma_deg: Array) -> Array:
        """As ``Images.pooled``."""
        levels = np.searchsorted(self._least_deg, sigma_deg)
        out = np.empty((len(levels), 4, self._levels[0].values.shape[2]), np.float32)
        for level in np.unique(levels):
            these = levels == level
            out[these] = self._levels[level].pooled(centers_deg[these], sigma_deg[these])
        return out
