"""How often the group's tests of position give p < 0.05 where no effect is shared.

Run: python calibration/depth_group.py [GROUPS]. Likelihoods are those of the search, which
statsmodels must confirm before the product reports them.
"""

import sys
from collections import Counter
from itertools import combinations

import numpy as np

from bids_stereo.analysis.depth.group_models import Observations, fit_sequence, tukey
from bids_stereo.analysis.odc.anova import within_anova
from bids_stereo.analysis.stats.mixed import search

PARTICIPANTS, REGIONS = 9, 4
GAPS = np.array([far - near for near, far in combinations(range(6), 2)], float)


def null_group(rng: np.random.Generator, continuous: bool, own_sd: float) -> dict[str, float]:
    """Noise of SD 1, participants' means of SD 1, and their own effects of SD ``own_sd``."""
    levels = GAPS if continuous else np.arange(6)
    values = rng.normal(size=(PARTICIPANTS, REGIONS, len(levels)))
    values += rng.normal(size=(PARTICIPANTS, 1, 1))
    values += own_sd * rng.normal(size=(PARTICIPANTS, REGIONS, 1))
    if continuous:
        scaled = (levels - levels.mean()) / levels.std()
        values += own_sd * rng.normal(size=(PARTICIPANTS, 1, 1)) * scaled
    else:
        values += own_sd * rng.normal(size=(PARTICIPANTS, 1, len(levels)))
    participant, roi, level = np.indices(values.shape).reshape(3, -1)
    data = Observations(values.ravel(), participant, roi, levels[level], continuous)
    sequence = fit_sequence(data, search)
    found = {f"chi2 {term}": own.p for term, own in sequence.tests.items()}
    for name, paper in (("tukey roi", False), ("tukey roi, paper", True)):
        found[name] = min(own.p for own in tukey(sequence, "roi", paper))
    anova = within_anova(values, ("roi", "level"))
    return found | {f"F {term}": own.corrected.p for term, own in anova.items() if own}


def main(groups: int) -> None:
    for own_sd in (0.5, 0.0):
        for continuous in (True, False):
            rng = np.random.default_rng(0)
            hits: Counter[str] = Counter()
            tested = 0
            for _ in range(groups):
                found = null_group(rng, continuous, own_sd)
                hits.update({name: int(p < 0.05) for name, p in found.items()})
                tested += len(found) == 8
            name = "d'" if continuous else "amplitude or error"
            print(f"{name}, own SD {own_sd}: {dict(hits)}; {tested} complete", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
