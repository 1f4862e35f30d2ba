"""The likelihood of voxels' responses, given how tuning width grows with preferred disparity.

A point of cortex has a Gaussian tuning curve of SD a + b |preference| above an untuned share. Its
preference is a rising function of a smooth normal field, so any distribution of preferences can be
had, also beyond the levels. A voxel averages the points about its own value of that field, over a
spread that is fitted; it has a gain and a baseline. All three are integrated out, so no voxel is
ever assigned a preference. Some voxels may be untuned or silent, and all may share a bias between
the levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_stereo.core.space import Array

_FIELD = np.linspace(-3.5, 3.5, 71)
_CENTRES = np.linspace(-2.4, 2.4, 25)
_KNOTS = np.array([-3.5, -1.6, -0.8, 0.0, 0.8, 1.6, 3.5])
# The middles of the thirds of a Rayleigh distribution, which the steepness of the field follows.
_STEEPNESS = np.sqrt(-np.log1p(-np.array([1, 3, 5]) / 6))
# Each steepness has its centres between those of the others, which makes the grid thrice as fine.
_STAGGERED = _CENTRES + (_CENTRES[1] - _CENTRES[0]) * np.array([[0], [1], [-1]]) / 3
_KINDS = len(_CENTRES) * len(_STEEPNESS) + 2

# Places in the vector of parameters. Disparities are in units of half the range of the levels.
LOG_WIDTH, SLOPE, _LOG_SPREAD, _UNTUNED, _MEDIAN = range(5)
_LOG_RISES = slice(5, 11)
_SHAPES = 11  # so many parameters shape the curves
_GAIN, _LOG_GAIN_SD, _BASELINE, _LOG_BASELINE_SD = range(11, 15)
_LOGITS = slice(15, 17 + len(_CENTRES))
_BIAS = slice(_LOGITS.stop, None)  # one for each level
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class Voxels:
    """Mean responses over runs, in units of their root mean square."""

    levels: Array  # (levels,) in units of half their range
    tuned: Array  # (voxels, levels) less each voxel's mean
    common: Array  # (voxels,) that mean
    tuned_noise: Array  # (voxels,) variances
    common_noise: Array


def _curves(shapes: Array, levels: Array) -> Array:
    """The response (sets, kinds, levels) of each kind of voxel, for parameters (sets, _SHAPES)."""
    knots = np.pad(np.cumsum(np.exp(shapes[:, _LOG_RISES]), axis=1), ((0, 0), (1, 0)))
    knots += shapes[:, [_MEDIAN]] - knots[:, [len(_KNOTS) // 2]]
    preference = np.array([np.interp(_FIELD, _KNOTS, own) for own in knots])
    width = np.exp(shapes[:, [LOG_WIDTH]]) + shapes[:, [SLOPE]] * np.abs(preference)
    width = np.logaddexp(0, 50 * width) / 50 + 1e-3  # stays positive under a falling slope
    points = np.exp(-0.5 * ((levels - preference[..., None]) / width[..., None]) ** 2)
    # The field's variance of 1 is shared between the voxels' centres and their spreads.
    ratio = np.exp(shapes[:, [_LOG_SPREAD]]) * _STEEPNESS
    between = (1 / np.hypot(1, ratio))[..., None, None]
    spread = np.hypot(ratio[..., None, None] * between, 0.06)
    mix = np.exp(-0.5 * ((_FIELD - between * _STAGGERED[..., None]) / spread) ** 2)
    mix = (mix / mix.sum(axis=-1, keepdims=True)).reshape(len(shapes), -1, len(_FIELD))
    curves = np.zeros((len(shapes), _KINDS, len(levels)))
    curves[:, :-2] = mix @ points + shapes[:, _UNTUNED, None, None]
    curves[:, -2] = 1
    return curves


def _prior(levels: Array) -> tuple[Array, Array]:
    """The start of the search, and the precision of a weak pull towards it. Its slope is 0."""
    count = _BIAS.start + len(levels)
    mean, sd = np.zeros(count), np.full(count, 2.0)
    sd[_BIAS] = 0.2
    mean[LOG_WIDTH], mean[_MEDIAN] = np.log(0.5), (levels[0] + levels[-1]) / 2
    mean[_LOG_RISES], sd[_LOG_RISES] = np.log(0.4), 1.0
    mean[[_LOG_SPREAD, _UNTUNED, _GAIN, _LOG_GAIN_SD, _LOG_BASELINE_SD]] = -1, 0.5, 1, -0.7, -1.5
    mean[_LOGITS] = np.append(-0.5 * _CENTRES**2, (-1, -1))
    sd[_LOGITS.start : _LOGITS.stop - 2] = 0.5
    return mean, sd**-2


def _scores(theta: Array, voxels: Voxels) -> tuple[float, Array]:
    """The log likelihood, and each voxel's gradient of it (voxels, parameters)."""
    nudge = 1e-5
    sets = _curves(theta[:_SHAPES] + nudge * np.eye(_SHAPES + 1, _SHAPES, -1), voxels.levels)
    means = sets.mean(axis=2)
    sets -= means[..., None]
    curve, d_curve = sets[0], (sets[1:] - sets[0]) / nudge
    own = voxels.tuned - (theta[_BIAS] - theta[_BIAS].mean())
    mean, d_mean = means[0], (means[1:] - means[0]) / nudge
    shares = special.softmax(theta[_LOGITS])
    kinds = np.append(np.tile(shares[:-2], len(_STEEPNESS)) / len(_STEEPNESS), shares[-2:])

    gain, gain_precision = theta[_GAIN], np.exp(-2 * theta[_LOG_GAIN_SD])
    baseline_variance = np.exp(2 * theta[_LOG_BASELINE_SD])
    common, sharp = voxels.common - theta[_BASELINE], 1 / voxels.tuned_noise
    firm = 1 / (voxels.common_noise + baseline_variance)
    ones = np.ones(len(common))
    data = np.column_stack([own * sharp[:, None], common * firm, ones])
    pull = data @ np.vstack([curve.T, mean, np.full(_KINDS, gain * gain_precision)])
    sizes = np.vstack([(curve**2).sum(axis=1), mean**2, np.full(_KINDS, gain_precision)])
    unsure = 1 / (np.column_stack([sharp, firm, ones]) @ sizes)
    gains = pull * unsure  # (voxels, kinds): the gain's posterior mean; ``unsure`` is its variance
    exponent = 0.5 * pull * gains
    top = exponent.max(axis=1)
    weight = np.exp(np.maximum(exponent - top[:, None], -60)) * np.sqrt(unsure) * kinds
    total = weight.sum(axis=1)
    weight /= total[:, None]
    rest = np.log(firm * gain_precision) - common**2 * firm - gain**2 * gain_precision
    likelihood = np.sum(top + np.log(total) + 0.5 * (rest - (own**2).sum(axis=1) * sharp))

    first, second = weight * gains, weight * (gains**2 + unsure)
    moved = (first @ d_curve.transpose(1, 0, 2).reshape(_KINDS, -1)).reshape(len(top), _SHAPES, -1)
    tuned = np.einsum("vsl,vl->vs", moved, own) - second @ (d_curve * curve).sum(axis=2).T
    level = common[:, None] * (first @ d_mean.T) - second @ (d_mean * mean).T
    own_gain, explained = first.sum(axis=1), first @ mean
    left = common**2 - 2 * common * explained + second @ mean**2
    tuned_share = weight[:, :-2].reshape(len(top), len(_STEEPNESS), -1).sum(axis=1)
    return float(likelihood), np.column_stack(
        [
            tuned * sharp[:, None] + level * firm[:, None],
            (own_gain - gain) * gain_precision,
            (second.sum(axis=1) - 2 * gain * own_gain + gain**2) * gain_precision - 1,
            (common - explained) * firm,
            (left * firm - 1) * firm * baseline_variance,
            np.column_stack([tuned_share, weight[:, -2:]]) - shares,
            (own - first @ curve) * sharp[:, None],
        ]
    )


def gradient(theta: Array, voxels: Voxels) -> Array:
    """Of the log likelihood (parameters,)."""
    return _scores(theta, voxels)[1].sum(axis=0)


def _climb(
    theta: Array, voxels: Voxels, centre: Array, precision: Array
) -> tuple[Array, Array, float]:
    """The nearest peak, its covariance and its height, by damped Gauss-Newton steps on scores."""

    def judge(theta: Array) -> tuple[float, Array, Array]:
        likelihood, scores = _scores(theta, voxels)
        pull = precision * (theta - centre)
        information = scores.T @ scores + np.diag(precision)
        return likelihood - pull @ (theta - centre) / 2, scores.sum(axis=0) - pull, information

    damping = 0.01 * len(voxels.common)
    height, rise, information = judge(theta)
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(information + damping * np.eye(len(theta)), rise)
        step /= max(1, np.abs(step).max())
        tried = judge(theta + step)
        if tried[0] > height:
            theta, damping, (height, rise, information) = theta + step, damping / 3, tried
        else:
            damping = 4 * damping + 1
        if rise @ np.linalg.solve(information, rise) < 0.05:
            break
    return theta, np.linalg.inv(information), height


def _pinned(precision: Array, places: int | slice) -> Array:
    pinned = precision.copy()
    pinned[places] = 1e12
    return pinned


def fit_mixture(voxels: Voxels, redundancy: float) -> tuple[Array, Array, float]:
    """The most probable parameters, their covariance, and the least variance of the slope.

    The last two hold for independent voxels. A bias resembles a change of slope, so fitting one
    costs precision. It is kept where it earns its parameters by the Bayesian information
    criterion, with ``redundancy`` voxels counting as one.
    """
    centre, free = _prior(voxels.levels)
    precision = _pinned(free, _BIAS)
    theta, covariance, height = _climb(centre, voxels, centre, precision)
    biased = _climb(theta, voxels, centre, free)
    if biased[2] - height > redundancy * (len(voxels.levels) - 1) / 2 * np.log(len(voxels.common)):
        precision, (theta, covariance, height) = free, biased
    # Levels far apart leave a long, bent ridge, where the curvature at a peak promises too much.
    constant, _, constant_height = _climb(centre, voxels, centre, _pinned(precision, SLOPE))
    if constant_height > height:
        theta, covariance, height = _climb(constant, voxels, centre, precision)
    by_ratio = theta[SLOPE] ** 2 / max(2 * (height - constant_height), 1)
    return theta, covariance, float(max(covariance[SLOPE, SLOPE], by_ratio))
