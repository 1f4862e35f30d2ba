"""Volumes of a series that are not images of its own contrast: noise, or a second contrast."""

import numpy as np

from bids_stereo.core.space import Array

_DARK_SHARE = 0.5  # of the usual brightness of tissue
_MOST_NOISE_CORRELATION = 0.5  # with the first volume; a dim image of the head has more
_LEAST_ALTERNATION = 0.05  # BOLD responses change the mean of all tissue by about 0.01
_LEAST_ALTERNATING_VOLUMES = 8
_MOST_VOXELS = 20_000


def _samples(data: Array) -> tuple[Array, Array] | None:
    """Evenly spread voxels (voxels, time) of a series, and each volume's mean over tissue.

    None for a series that was centred, whose brightness says nothing.
    """
    step = max(1, round((data[..., 0].size / _MOST_VOXELS) ** (1 / 3)))
    samples = data[::step, ::step, ::step].reshape(-1, data.shape[3])
    samples = np.nan_to_num(samples[np.isfinite(samples[:, 0])]).astype(float)
    first = samples[:, 0]
    if not first.size or np.ptp(first) == 0:
        return None
    # A drift or a bright start leaves a centred series' first volume positive, so later ones are
    # asked too: every second, since the others may be interleaved phase.
    if any(part.sum() < 0.8 * np.abs(part).sum() for part in (first, samples[:, ::2])):
        return None
    # Judged by two volumes, so that tissue is not picked for one contrast or for its noise.
    early = samples[:, :2].mean(axis=1)
    return samples, samples[early >= early.mean()].mean(axis=0)


def noise_only(data: Array) -> Array:
    """For each volume of a series (x, y, z, time), whether it is dark and shows no anatomy.

    Such volumes are acquired without excitation for denoising (NORDIC), or are the zeros that fill
    up an aborted run.
    """
    found = np.zeros(data.shape[3], bool)
    if sampled := _samples(data):
        samples, levels = sampled
        usual = np.median(levels[: max(1, min(len(levels) // 2, 9))])
        for index in np.flatnonzero(levels < _DARK_SHARE * usual):
            own = samples[:, index]
            flat = np.ptp(own) == 0
            found[index] = flat or np.corrcoef(own, samples[:, 0])[0, 1] < _MOST_NOISE_CORRELATION
    return found


def count_trailing_noise(data: Array) -> int:
    """How many of a series' last volumes are noise only."""
    return int(np.argmin(noise_only(data)[::-1]))


def alternation(data: Array) -> float:
    """The share by which the tissue's brightness goes up and down in turn; 0 if it does not."""
    sampled = _samples(data) if data.shape[3] >= _LEAST_ALTERNATING_VOLUMES else None
    if not sampled:
        return 0.0
    levels = sampled[1]
    steps = np.diff(levels) * (-1) ** np.arange(len(levels) - 1)
    in_turn = max(np.mean(steps > 0), np.mean(steps < 0))
    share = float(abs(np.median(steps)) / levels.max())
    return share if in_turn >= 0.9 and share >= _LEAST_ALTERNATION else 0.0
