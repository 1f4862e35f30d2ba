"""The nested mixed models of Henderson et al. (2019), and Tukey's comparisons."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from scipy import linalg, special, stats

from bids_stereo.analysis.stats.mixed import MixedFit, MixedModel, fit_mixed
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

_REMEDY = "Add participants with the same regions and positions."


@dataclass(frozen=True, eq=False)
class Observations:
    """Vectors of one length. Codes count from 0 and skip none."""

    values: Array
    participant: Array
    roi: Array
    level: Array  # the position's code, or with ``continuous`` the difference in disparity
    continuous: bool


@dataclass(frozen=True)
class Ratio:
    chi2: float
    df: int
    p: float


@dataclass(frozen=True)
class Comparison:
    """The least-squares mean of level ``higher`` less that of ``lower``."""

    higher: int
    lower: int
    difference: float
    half_width: float  # of the simultaneous 95% interval
    df: int
    p: float


@dataclass(frozen=True, eq=False)
class ModelSequence:
    observations: Observations
    fits: Mapping[int, MixedFit]  # by the model's number, M0 to M5
    tests: Mapping[str, Ratio]  # by term
    untested: Mapping[str, str]  # by term, the reason


def _columns(data: Observations, roi: Array, level: Array) -> list[Array]:
    """The intercept, the level, the region and their interaction."""
    regions = np.eye(data.roi.max() + 1)[roi, 1:]
    if not data.continuous:
        levels = np.eye(data.level.max() + 1)[level, 1:]
    elif np.ptp(data.level) > 1e-9 * np.abs(data.level).max():
        levels = ((level - data.level.mean()) / data.level.std())[:, None]
    else:
        levels = np.empty((len(roi), 0))
    both = (levels[:, :, None] * regions[:, None]).reshape(len(roi), -1)
    return [np.ones((len(roi), 1)), levels, regions, both]


def _full_rank(design: Array) -> Array:
    order = linalg.qr(design, mode="r", pivoting=True)[1]
    return design[:, np.sort(order[: np.linalg.matrix_rank(design)])]


def nested_models(data: Observations) -> list[MixedModel]:
    """M0 to M5. A random term that equals the intercept or the residual is left out."""
    columns = _columns(data, data.roi, data.level)
    fixed = [_full_rank(np.hstack(columns[:count])) for count in (1, 2, 3, 4)]
    values = data.values - data.values.mean()
    crossed = columns[3].shape[1] > 0
    roi = {"roi": data.roi} if crossed else {}

    def model(size: int, nested: Mapping[str, Array], slope: Array | None = None) -> MixedModel:
        return MixedModel(values, fixed[size], data.participant, nested, slope)

    first = [model(0, {}), model(1, {})]
    if data.continuous:
        slope = columns[1][:, 0] if crossed else None
        return [*first, model(2, {}), model(2, roi), model(2, roi, slope), model(3, roi, slope)]
    position = {"position": data.level} if crossed else {}
    both = position | roi
    return [*first, model(1, position), model(2, position), model(2, both), model(3, both)]


def fit_sequence(
    data: Observations, fit: Callable[[MixedModel, MixedFit | None], MixedFit] = fit_mixed
) -> ModelSequence:
    """The three likelihood-ratio tests, each of a model against the one before it."""
    if data.participant.max() < 1:
        raise Unworkable("They need two or more participants.", _REMEDY)
    if np.ptp(data.values) <= 1e-9 * np.abs(data.values).max():
        raise Unworkable("All values are the same.", _REMEDY)
    models, level = nested_models(data), "disparity" if data.continuous else "position"
    terms = {level: 1, "roi": 2 if data.continuous else 3, "interaction": 5}
    fits: dict[int, MixedFit] = {}
    failed = {}
    for number, model in enumerate(models):
        if number in terms.values() or number + 1 in terms.values():
            try:
                fits[number] = fit(model, fits[max(fits)] if fits else None)
            except Unworkable as error:
                failed[number] = f"Model M{number} did not converge. {error.problem.cause}"
    tests, untested = {}, {}
    for term, number in terms.items():
        df = models[number].fixed.shape[1] - models[number - 1].fixed.shape[1]
        if df == 0:
            needs = {level: f"values of {level}", "roi": "regions"}.get(term, "of both")
            untested[term] = f"It needs two or more {needs}."
        elif reason := failed.get(number - 1) or failed.get(number):
            untested[term] = reason
        else:
            chi2 = max(2 * (fits[number].log_likelihood - fits[number - 1].log_likelihood), 0)
            tests[term] = Ratio(chi2, df, float(special.chdtrc(df, chi2)))
    return ModelSequence(data, fits, tests, untested)


def _additive_or_full(
    sequence: ModelSequence, grid: list[Array], paper: bool
) -> tuple[MixedFit, Array]:
    """The model to compare means in, and its design at every pair of a region and a level."""
    first_with_roi = 2 if sequence.observations.continuous else 3
    for number in (first_with_roi,) if paper else (5, 4):
        design = np.hstack(grid if number == 5 else grid[:3])
        if (fit := sequence.fits.get(number)) is None:
            raise Unworkable(f"Model M{number} did not converge.", _REMEDY)
        if len(fit.effects) == design.shape[1]:
            return fit, design
    raise Unworkable("The regions share too few positions.", _REMEDY)


@cache
def _critical_range(count: int, df: int) -> float:
    return float(stats.studentized_range.ppf(0.95, count, df))


def tukey(sequence: ModelSequence, factor: str, paper: bool = False) -> list[Comparison]:
    """All pairs of the levels of "roi" or "position", in M5, or in M4 if M5 has an empty cell.

    Maximum likelihood underestimates variances by (n - 1) / n for n participants. With that undone
    and (n - 1)(k - 1) degrees of freedom for k levels, a complete table gives the classical test.
    ``paper`` takes the first model that has regions, where the error is the residual alone.
    """
    data = sequence.observations
    levels = data.level.mean(keepdims=True) if data.continuous else np.unique(data.level)
    roi, level = (own.ravel() for own in np.meshgrid(np.unique(data.roi), levels))
    codes, own = (roi, data.roi) if factor == "roi" else (level, data.level)
    if (count := int(codes.max()) + 1) < 2:
        return []
    fit, design = _additive_or_full(sequence, _columns(data, roi, level), paper)
    people = int(data.participant.max()) + 1
    if paper:
        df, inflation = len(data.values) - people, 1.0
    else:
        cells = len(set(zip(data.participant, own, strict=True)))
        df, inflation = cells - people - count + 1, people / (people - 1)
    if df < 1:
        raise Unworkable("Too few participants share them.", _REMEDY)
    weights = np.array([design[codes == code].mean(axis=0) for code in range(count)])
    means, critical = weights @ fit.effects, _critical_range(count, df)
    found = []
    for high, low in combinations(np.argsort(-means).tolist(), 2):
        contrast, difference = weights[high] - weights[low], float(means[high] - means[low])
        unit = float(np.sqrt(inflation * contrast @ fit.covariance @ contrast / 2))
        p = float(stats.studentized_range.sf(difference / unit, count, df))
        found.append(Comparison(high, low, difference, float(critical * unit), df, p))
    return found
