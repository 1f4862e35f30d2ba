"""The joint model and the single trials' positions, on the runs of depth_series.

As a command, it prints the coverage of the 90% intervals over sizes and signals.
"""

from itertools import product

import numpy as np

from bids_stereo.analysis.depth.joint import fit_jointly
from bids_stereo.analysis.depth.posterior import locate
from bids_stereo.analysis.depth.tracking import track
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.recipe import Iem, Position
from bids_stereo.core.space import Array
from calibration.depth_series import make_trials
from calibration.suite import Analysis, Variant

_SIZES = ((2, 10), (2, 200), (3, 200), (14, 100))  # runs and voxels
_SIGNALS = (0.0, 0.1, 2.0)
_SETS = 4


def _tests(
    data: TrialSet, axis: str, decoded: Array, forward: Array, rng: np.random.Generator
) -> tuple[float, float]:
    found = track(data, axis, decoded, forward, Position().permutations, rng)
    return found.slope.p, found.error.p


def _joint(data: TrialSet, variant: Variant, rng: np.random.Generator) -> list[float]:
    model = fit_jointly(data, Iem())
    axes = zip("zx", model.decoded.T, model.forward.T, strict=True)
    return [p for own in axes for p in _tests(data, *own, rng)]


def _posterior(data: TrialSet, variant: Variant, rng: np.random.Generator) -> list[float]:
    axes = locate(data).items()
    return [p for axis, own in axes for p in _tests(data, axis, own.estimate, own.forward, rng)]


ANALYSES = tuple(
    Analysis(
        tuple(f"{name}_{measure}_{axis}" for axis in "zx" for measure in ("slope", "error")),
        run,
        has_paper_variant=False,
    )
    for name, run in (("joint", _joint), ("posterior", _posterior))
)


def main() -> None:
    print("runs", "voxels", "signal", "z: mean, least, most", "x: mean, least, most", sep="\t")
    for (runs, voxels), signal in product(_SIZES, _SIGNALS):
        sets = (
            make_trials(seed, runs=runs, voxels=voxels, z_signal=signal, x_signal=signal)
            for seed in range(_SETS)
        )
        shares = np.array([[own.coverage for own in locate(data).values()] for data in sets])
        cells = (f"{own.mean():.3f} {own.min():.3f} {own.max():.3f}" for own in shares.T)
        print(runs, voxels, signal, *cells, sep="\t")


if __name__ == "__main__":
    main()
