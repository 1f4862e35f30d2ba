"""Column geometry: recovery of known wavelengths, and the bank's speed beside scikit-image's.

Run with ``python benchmarks/odc_columns.py``.
"""

import time
from itertools import product

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import Delaunay
from skimage.filters import gabor

from bids_stereo.analysis.odc import columns
from bids_stereo.analysis.odc.folds import eye_swaps
from bids_stereo.analysis.odc.gabor import Bank, responses
from bids_stereo.analysis.odc.spectrum import Lack, judge
from bids_stereo.core.cortex import Patch
from bids_stereo.core.recipe import Columns
from bids_stereo.core.space import Array

VOXEL_MM, VERTEX_MM, FINE_MM = 0.7, 0.8, 0.14
RUNS, SEEDS = 8, 8
BANK = columns.make_bank(Columns())


def _patch(side_mm: float, rng: np.random.Generator) -> Patch:
    line = np.arange(0, side_mm + 1e-6, VERTEX_MM)
    xy_mm = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    faces = Delaunay(xy_mm).simplices
    return Patch(np.arange(len(xy_mm)), faces, xy_mm + rng.uniform(-0.2, 0.2, xy_mm.shape))


def _voxels(
    side_mm: float, mm: float, spread: float, blur_mm: float, rng: np.random.Generator
) -> Array:
    """Band-passed noise of SD 1, then blurred by a FWHM and averaged over voxels."""
    size = round(VOXEL_MM / FINE_MM)
    count = int(1.5 * side_mm / VOXEL_MM) + 4
    along = fft.fftfreq(count * size, FINE_MM)
    gain = np.exp(-0.25 * ((np.hypot(along[:, None], along) * mm - 1) / spread) ** 2)
    fine = fft.ifft2(gain * fft.fft2(rng.normal(size=gain.shape))).real
    fine = ndimage.gaussian_filter(fine / fine.std(), blur_mm / 2.355 / FINE_MM, mode="wrap")
    return fine.reshape(count, size, count, size).mean(axis=(1, 3))


def _measured(
    side_mm: float, mm: float, spread: float, blur_mm: float, seed: int, signal: float = 1.5
) -> list[float]:
    """Our wavelength (NaN if none is given), and in noise also the paper's."""
    rng = np.random.default_rng(seed)
    patch, truth = _patch(side_mm, rng), signal * _voxels(side_mm, mm, spread, blur_mm, rng)
    maps = truth + rng.normal(size=(RUNS, *truth.shape))
    turned = (patch.xy_mm - side_mm / 2) @ [1, 1j] * np.exp(1j * rng.uniform(0, np.pi))
    row, column = np.rint(np.stack([turned.imag, turned.real]) / VOXEL_MM + len(truth) / 2)
    sampled = maps[:, row.astype(int), column.astype(int)]
    sheet = columns.make_sheet(patch, np.ones(len(row), bool), BANK)
    layer = columns.measure_layer(sheet, np.stack([sampled, -sampled], 1) / 2, np.ones(len(row)))
    found = judge(layer.spectrum, eye_swaps(RUNS, 1000, rng)).wavelength_mm
    ours = np.nan if isinstance(found, Lack) else found.value
    if signal:
        return [ours]
    counts = columns.paper_counts(sheet, columns.paper_maps(layer.z, rng)[:1])
    return [ours, BANK.wavelengths_mm[counts.argmax()]]


def recovery() -> None:
    print("blur_mm side_mm spread | for 2, 3 and 4 mm: median, worst error, sets with a value")
    for blur_mm, side_mm, spread in product((1.0, 1.5), (12, 40), (0.05, 0.15)):
        cells = []
        for mm in (2, 3, 4):
            found = np.ravel([_measured(side_mm, mm, spread, blur_mm, k) for k in range(SEEDS)])
            worst, given = np.nanmax(np.abs(found / mm - 1)), np.isfinite(found).sum()
            cells.append(f"{np.nanmedian(found):.2f}, {worst:.0%}, {given}")
        print(blur_mm, side_mm, spread, "|", " | ".join(cells), flush=True)
    ours, paper = np.transpose([_measured(40, 3, 0.15, 1, seed, 0) for seed in range(20)])
    print(
        f"Noise: {np.isfinite(ours).sum()} of {len(ours)} have a wavelength; "
        f"the paper's method gives {paper.min():.2f} to {paper.max():.2f} mm."
    )


def speed() -> None:
    image, bank = np.random.default_rng(0).normal(size=(120, 120)), Bank(np.geomspace(1, 6, 4), 4)
    start = time.process_time()
    list(responses(image[None], columns.PIXEL_MM, bank, 1))
    ours = time.process_time() - start
    for mm, turn in product(bank.wavelengths_mm, bank.directions):
        gabor(image, columns.PIXEL_MM / mm, turn, mode="constant")
    print(f"scikit-image takes {(time.process_time() - start - ours) / ours:.0f} times as long.")


if __name__ == "__main__":
    recovery()
    speed()
