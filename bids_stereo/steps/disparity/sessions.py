"""A session's disparity data, and the sets of voxels in which each analysis is made."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_stereo.analysis.disparity.levels import common_levels
from bids_stereo.analysis.disparity.responses import Responses, most_responsive
from bids_stereo.analysis.glm.contrasts import run_estimates
from bids_stereo.core.recipe import Disparity
from bids_stereo.core.results import ResultRow
from bids_stereo.core.samples import Units
from bids_stereo.core.space import Array
from bids_stereo.io.images import read_volume
from bids_stereo.io.names import Entities
from bids_stereo.steps.glm import FittedRun, read_fit
from bids_stereo.steps.products import Layers, Patches, Slab, read_units

GONCALVES = (
    "Goncalves, Ban, Sánchez-Panchuelo, Francis, Schluppeck and Welchman (2015). 7 Tesla fMRI "
    "reveals systematic functional organization for binocular disparity in dorsal visual cortex. "
    "Journal of Neuroscience 35, 3056-3072."
)
LEAST_VOXELS = 10


@dataclass(frozen=True)
class Session:
    """One disparity task on one slab. The fits' conditions are the levels, as numbers in text."""

    entities: Entities
    label: str  # the results table's task
    fits: tuple[FittedRun, ...]
    slab: Slab
    layers: Layers
    regions: Mapping[str, Path]
    patches: Patches
    veins: Path


@dataclass(frozen=True)
class Subset:
    """A region, whole or in a band of depth, with or without its veins."""

    roi: str
    depth: float | None = None  # the band's centre
    no_veins: bool = False

    @property
    def primary(self) -> bool:
        """The whole region, which gets the figures, the sentences and all the permutations."""
        return self.depth is None and not self.no_veins

    def permutations(self, settings: Disparity) -> int:
        most = settings.permutations
        return most if self.primary else min(most, settings.subset_permutations)

    def row(self, analysis: str, measure: str, session: str | None, task: str | None) -> ResultRow:
        """A row about this subset, to be filled in with ``dataclasses.replace``."""
        return ResultRow(
            analysis=analysis,
            session=session,
            task=task,
            roi=self.roi,
            depth=self.depth,
            measure=f"{measure}_no_veins" if self.no_veins else measure,
            value=None,
        )


def subset_members(
    session: Session, units: Units, settings: Disparity
) -> Iterator[tuple[Subset, Array]]:
    """Each subset's voxels (units,) bool. A whole region is given even if it is empty."""
    clear = units.take(read_volume(session.veins).data) == 0
    bands: dict[float | None, Array] = {None: np.ones(len(units), bool)}
    band_of = np.minimum(np.floor(units.depth * settings.depth_bands), settings.depth_bands - 1)
    for band in range(settings.depth_bands):
        bands[round((band + 0.5) / settings.depth_bands, 3)] = band_of == band
    for roi, region in units.regions.items():
        for depth, in_band in bands.items():
            for no_veins in (False, True) if settings.without_veins else (False,):
                subset = Subset(roi, depth, no_veins)
                members = region & in_band & (clear if no_veins else True)
                if subset.primary or members.sum() >= LEAST_VOXELS:
                    yield subset, members


def usable_runs(session: Session) -> tuple[list[str], list[FittedRun]]:
    """The levels, ascending, and the runs that have them all. Unworkable with only one level."""
    levels, runs = common_levels([read_fit(run).conditions for run in session.fits])
    return levels, [session.fits[run] for run in runs]


def read_subsets(session: Session, settings: Disparity) -> dict[Subset, Responses]:
    """The responses of each subset's measured voxels; a whole region may have none.

    Levels and runs are those of ``usable_runs``, and the preference step names the others.
    """
    shared, runs = usable_runs(session)
    fits = [read_fit(run) for run in runs]
    levels_arcmin = np.array([float(name) for name in shared])
    units = read_units(session.slab, session.regions, session.layers)
    measured = np.all([np.isfinite(fit.noise_variance) for fit in fits], axis=0)
    found = {}
    for subset, members in subset_members(session, units, settings):
        chosen = np.flatnonzero(members & measured)
        own = Responses(
            levels_arcmin, run_estimates(fits, shared, chosen), units.ijk[chosen], units.grid
        )
        if len(chosen) > settings.most_voxels:
            own = own.of_voxels(most_responsive(own.by_run, settings.most_voxels))
        found[subset] = own
    return found
