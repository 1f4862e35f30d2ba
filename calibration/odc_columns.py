"""Column geometry in the calibration's eye sessions. The paper's own method has no p."""

import numpy as np

from bids_stereo.analysis.glm.contrasts import contrast
from bids_stereo.analysis.odc.columns import make_bank, make_sheet, measure_layer
from bids_stereo.analysis.odc.eyes import LEFT_MINUS_RIGHT
from bids_stereo.analysis.odc.folds import eye_swaps
from bids_stereo.analysis.odc.spectrum import judge, pooled
from bids_stereo.core.recipe import Columns, Eyes
from calibration.odc_series import RUNS, EyeData, sheet
from calibration.suite import Analysis, Variant


def _power(data: EyeData, variant: Variant, rng: np.random.Generator) -> list[float | None]:
    cortex, effects = sheet(), data.effects
    flat = make_sheet(cortex.patch, cortex.unit.max(axis=0) >= 0, make_bank(Columns()))
    error = np.sqrt(contrast(data.fits, LEFT_MINUS_RIGHT).variance * RUNS)
    spectra = [
        measure_layer(flat, effects[..., unit], np.where(unit >= 0, error[unit], np.nan)).spectrum
        for unit in cortex.unit
    ]
    found = judge(pooled(spectra, stacked=True), eye_swaps(RUNS, Eyes().permutations, rng))
    return [found.band_power.p if found.band_power else None, found.p]


ANALYSES = (Analysis(("power", "power_peak"), _power, has_paper_variant=False),)
