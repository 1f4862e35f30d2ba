"""Do neighbouring voxels prefer the same disparity? After Goncalves et al. (2015), Figure 3."""

from dataclasses import dataclass, replace
from itertools import combinations, product
from math import comb

import numpy as np
from scipy import sparse, special

from bids_stereo.analysis.disparity.columns import Scanner, measure_imaging, neighbour_at
from bids_stereo.analysis.disparity.responses import Responses, without_bias
from bids_stereo.analysis.stats.intervals import interval_over_runs
from bids_stereo.analysis.stats.permutation import permutation_p, relabel_runs
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Clustering
from bids_stereo.core.space import Array

COLUMN_WIDTHS_MM = (1.0, 2.0, 3.0, 4.0)
BOOTSTRAPS = 10_000
_LEAST_VOXELS = 10
_MOST_FOLDS = 36  # all that the paper's nine runs have
_FOLDS_AT_ONCE = 12  # larger batches spend more time on allocating than on counting
_SCATTERED_MAPS, _BLURRED_MAPS, _COLUMN_MAPS, _NOISE_MAPS = 40, 16, 6, 100


@dataclass(frozen=True, eq=False)
class Tally:
    """Pairs of neighbours (levels, levels) by the voxel's preference and the neighbour's."""

    observed: Array
    expected: Array  # from the overall frequency of each preference

    @property
    def matrix(self) -> Array:
        """Observed over expected; NaN for a level that no voxel prefers."""
        return self.observed / np.where(self.expected > 0, self.expected, np.nan)

    @property
    def diagonal(self) -> float:
        known = self.matrix.diagonal()[self.expected.diagonal() > 0]
        # With no level preferred on both sides, the frequencies alone explain every pair.
        return float(known.mean()) if len(known) else 1.0


@dataclass(frozen=True, eq=False)
class Clustered:
    """A diagonal of 1 means that neighbours agree as often as any two voxels."""

    tally: Tally
    interval: tuple[float, float] | None  # over runs, of which it needs three
    null: Array  # (draws,) the diagonals behind p
    p: float
    shuffled: Tally  # the control, with the voxels in random places
    scattered: Array  # (maps,) diagonals of scattered tuning at the data's smoothness
    reliability: float  # the share of a run's variance between levels that recurs
    fwhm_mm: Array  # (3,) the noise's smoothness along the grid's axes, in the order nearest to RAS
    voxels: int
    runs: int

    @property
    def diagonal(self) -> float:
        return self.tally.diagonal

    @property
    def exceeds_blur(self) -> bool:
        """Above 95% of blurred scattered maps, and with the whole interval above their mean."""
        maps, mean = len(self.scattered), self.scattered.mean()
        reach = special.stdtrit(maps - 1, 0.95) * self.scattered.std(ddof=1) * np.sqrt(1 + 1 / maps)
        return bool(self.diagonal > mean + reach and (not self.interval or self.interval[0] > mean))


def _held_out(runs: int) -> Array:
    """The neighbours' runs in each fold (folds, runs): two, or one if there are only two."""
    pairs = np.array(list(combinations(range(runs), min(2, runs - 1))))
    chosen = np.linspace(0, len(pairs) - 1, min(len(pairs), _MOST_FOLDS)).round().astype(int)
    return np.eye(runs, dtype=np.float32)[pairs[chosen]].sum(axis=1)


class Neighbourhood:
    """Counts preferences among each voxel's 26 neighbours, as far as they lie in the region."""

    def __init__(self, ijk: Array, settings: Clustering) -> None:
        steps = [np.array(step) for step in product((-1, 0, 1), repeat=3) if any(step)]
        beside = np.stack([neighbour_at(ijk, step) for step in steps], axis=1)
        voxel, _ = np.nonzero(beside >= 0)
        links = (np.ones(len(voxel), np.uint64), (voxel, beside[beside >= 0]))
        self._adjacent = sparse.csr_array(links, shape=(len(ijk), len(ijk)))
        self._by_fold = settings.variant == "default"
        self.connected = len(np.unique(voxel))

    def _around(self, marks: Array) -> Array:
        """How many neighbours (voxels, maps) are marked in each map of (maps, voxels) bool."""
        # A count of at most 26 fits in a byte, so one 64-bit sum serves eight maps.
        packed = np.zeros((marks.shape[1], -(-len(marks) // 8) * 8), np.uint8)
        packed[:, : len(marks)] = marks.view(np.uint8).T
        return (self._adjacent @ packed.view(np.uint64)).view(np.uint8)[:, : len(marks)]

    def _count(self, by_run: Array, held_out: Array) -> Array:
        """Pairs (folds, levels, levels) in folds that give the neighbours ``held_out`` runs."""
        runs, levels, voxels = by_run.shape
        sums = (held_out @ by_run.reshape(runs, -1)).reshape(-1, levels, voxels)
        theirs = sums == sums.max(axis=1, keepdims=True)
        around = self._around(theirs.reshape(-1, voxels)).astype(np.float32)
        np.subtract(by_run.sum(axis=0), sums, out=sums)
        own = np.equal(sums, sums.max(axis=1, keepdims=True), out=sums)
        return own @ around.reshape(voxels, -1, levels).transpose(1, 0, 2)

    def tally(self, by_run: Array) -> Tally:
        """Sum over folds of (runs, levels, voxels); a voxel and its neighbours share no run."""
        folds = _held_out(len(by_run))
        batches = np.split(folds, range(_FOLDS_AT_ONCE, len(folds), _FOLDS_AT_ONCE))
        counts = np.concatenate([self._count(by_run, batch) for batch in batches], dtype=float)
        # Frequencies pooled over folds, as in the paper, mistake a run's own bias for structure.
        parts = counts if self._by_fold else counts.sum(axis=0, keepdims=True)
        frequency = parts.sum(axis=1) / parts.sum(axis=(1, 2))[:, None]
        return Tally(counts.sum(axis=0), parts.sum(axis=2).T @ frequency)


def _prepared(responses: Responses, settings: Clustering) -> tuple[Responses, Neighbourhood]:
    runs, levels, _ = responses.by_run.shape
    if runs < 2:
        cause = "A voxel and its neighbours must be judged on different runs, and there is one."
        raise Unworkable(cause, "Give two or more runs with the same levels.")
    if levels < 2:
        raise Unworkable("There is only one disparity level.", "Give two or more levels.")
    # A voxel that responds alike to all levels has no preference.
    own = responses.of_voxels(np.ptp(responses.by_run, axis=1).any(axis=0)).upright()
    if comb(runs, 2) > _MOST_FOLDS:
        # Only some folds are used. Relabelling keeps a run's variance, so that may choose them.
        own = replace(own, by_run=own.by_run[np.argsort(own.by_run.var(axis=(1, 2), dtype=float))])
    around = Neighbourhood(own.ijk, settings) if len(own.ijk) else None
    if around is None or around.connected < _LEAST_VOXELS:
        cause = f"Fewer than {_LEAST_VOXELS} measured voxels have a neighbour in the region."
        raise Unworkable(cause, "Give a larger region, inside the slab.")
    by_run = own.by_run if settings.variant == "paper" else without_bias(own.by_run)
    return replace(own, by_run=np.ascontiguousarray(by_run, np.float32)), around


def bootstrap(matrix: Array, rng: np.random.Generator) -> Array:
    """The paper's null (draws,): means of as many cells as the diagonal has, from anywhere."""
    size = int(np.isfinite(matrix.diagonal()).sum()) or 1
    return rng.choice(matrix[np.isfinite(matrix)], (BOOTSTRAPS, size)).mean(axis=1)


def _null(
    by_run: Array, around: Neighbourhood, scanner: Scanner, draws: int, rng: np.random.Generator
) -> Array:
    """Diagonals (draws,) of data with no map, whether or not single voxels are tuned.

    Relabelling keeps the noise's structure in space, and is exact if no voxel is tuned. But tuned
    voxels lie beside their like by chance, and then do so in every run. That luck is measured by
    scattering the tuning anew under one fixed draw of noise, and added to the relabelled draws.
    """
    relabelled = [around.tally(relabel_runs(by_run, rng)).diagonal for _ in range(draws)]
    noise = scanner.noise()
    luck = [around.tally(noise + scanner.scattered()).diagonal for _ in range(_SCATTERED_MAPS)]
    return relabelled + np.std(luck, ddof=1) * rng.standard_t(_SCATTERED_MAPS - 1, draws)


def cluster(
    responses: Responses, settings: Clustering, permutations: int, rng: np.random.Generator
) -> Clustered:
    """The matrix of neighbours' preferences, its mean diagonal, and what that is to be held to."""
    own, around = _prepared(responses, settings)
    by_run, imaging = own.by_run, measure_imaging(own)
    runs, _, voxels = by_run.shape
    tally, scanner = around.tally(by_run), Scanner(imaging, rng)
    if settings.variant == "paper":
        null = bootstrap(tally.matrix, rng)
    else:
        null = _null(by_run, around, scanner, permutations, rng)
    interval = None
    if runs > 2:
        interval = interval_over_runs(lambda kept: around.tally(by_run[kept]).diagonal, runs)
    scattered = [
        around.tally(scanner.noise() + scanner.scattered_and_blurred()).diagonal
        for _ in range(_BLURRED_MAPS)
    ]
    return Clustered(
        tally=tally,
        interval=interval,
        null=null,
        p=permutation_p(tally.diagonal, null),
        shuffled=around.tally(by_run.take(rng.permutation(voxels), axis=2)),
        scattered=np.array(scattered),
        reliability=imaging.reliability,
        fwhm_mm=imaging.fwhm_mm,
        voxels=voxels,
        runs=runs,
    )


def simulate_columns(
    responses: Responses, settings: Clustering, rng: np.random.Generator
) -> dict[float, Tally]:
    """By width in mm, what columns give in these voxels at this reliability and smoothness."""
    own, around = _prepared(responses, settings)
    scanner = Scanner(measure_imaging(own), rng)
    return {
        width_mm: pooled(
            [around.tally(scanner.noise() + scanner.columns(width_mm)) for _ in range(_COLUMN_MAPS)]
        )
        for width_mm in COLUMN_WIDTHS_MM
    }


def false_alarms(responses: Responses, rng: np.random.Generator) -> float:
    """How often the paper's test gives p < 0.05 on noise as smooth as these data's."""
    own, around = _prepared(responses, Clustering(variant="paper"))
    scanner = Scanner(replace(measure_imaging(own), reliability=0.0), rng)
    tallies = [around.tally(scanner.noise()) for _ in range(_NOISE_MAPS)]
    p = [permutation_p(tally.diagonal, bootstrap(tally.matrix, rng)) for tally in tallies]
    return float(np.mean(np.array(p) < 0.05))


def pooled(tallies: list[Tally]) -> Tally:
    """The sum of tallies of the same levels."""
    observed = np.sum([tally.observed for tally in tallies], axis=0)
    return Tally(observed, np.sum([tally.expected for tally in tallies], axis=0))


def over_participants(tallies: list[Tally]) -> tuple[tuple[float, float], float | None]:
    """The pooled diagonal's jackknife interval, and its two-sided p against 1.

    There must be two or more participants; identical ones have no p.
    """
    count = len(tallies)
    low, high = interval_over_runs(lambda kept: pooled([tallies[k] for k in kept]).diagonal, count)
    error = (high - low) / 2 / special.stdtrit(count - 1, 0.975)
    if error < 1e-12:
        return (low, high), None
    t = abs(pooled(tallies).diagonal - 1) / error
    return (low, high), float(2 * special.stdtr(count - 1, -t))
