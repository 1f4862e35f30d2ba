"""How much of the rise toward the pia deconvolution removes, under the simulator's own veins.

Give it a data set from ``bids_stereo simulate odc DIR --preprocessed --no-anatomy --prf-runs 0
--regions``, whose neural response to an eye is flat. Depth is the simulator's true one.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from bids_stereo.analysis.glm.design import make_design
from bids_stereo.analysis.glm.fit import RunFit, fit_series
from bids_stereo.analysis.odc.cleaning import make_cleaner
from bids_stereo.analysis.odc.drainage import deconvolve, leak_matrix
from bids_stereo.analysis.odc.profiles import EyeResponses, measure_profiles
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Cleaning, EyeProfiles, Eyes
from bids_stereo.core.space import Array
from bids_stereo.io.images import read_series
from bids_stereo.io.names import parse_entities
from bids_stereo.simulate.odc import TASKS, OdcStudy
from bids_stereo.simulate.truth import Truth


def _fit(bold: Path, inside: Array) -> RunFit:
    series, tr_s = read_series(bold).data[inside].T, OdcStudy.tr_s
    table = pd.read_csv(str(bold).replace("bold.nii.gz", "events.tsv"), sep="\t")
    events, volumes = Events(tuple(table.onset), tuple(table.duration), {}), len(series)
    design = make_design(events, list(table.eye), volumes=volumes, tr_s=tr_s)
    cleaner = make_cleaner(volumes, tr_s, {}, Cleaning())
    return fit_series(cleaner.detrended(series), cleaner.filtered(design))[0]


def main(bids_dir: Path) -> None:
    files, truth = sorted(bids_dir.glob("sub-01/ses-01/func/*_bold.nii.gz")), Truth(bids_dir)
    grid = read_series(files[0]).grid
    masks = {roi: truth.on(f"label-{roi}_mask", grid) > 0 for roi in ("V1", "V2")}
    inside, leak = masks["V1"] | masks["V2"], leak_matrix()
    fits, depth = [_fit(file, inside) for file in files], truth.on("depth", grid)[inside]
    tasks = [parse_entities(file.name)["task"] for file in files]
    centres = (np.arange(len(leak)) + 0.5) / len(leak)
    drained = np.interp(centres, truth.profiles()["depth"], truth.profiles()["eye_drained"])
    slopes = np.polyfit(centres, np.column_stack([drained, deconvolve(drained, leak)]), 1)[0]
    print("Slope of the tissue's own profile, drained and deconvolved:", slopes.round(2))
    for roi, mask in masks.items():
        measured = measure_profiles(
            EyeResponses.of(fits, tasks, np.flatnonzero(mask[inside]), depth),
            attended=TASKS[0],
            bins=len(leak),
            least_z=EyeProfiles().least_z,
            permutations=Eyes().permutations,
            rng=np.random.default_rng(0),
        )
        print(roi, "voxels by depth, and in all:", measured.voxels.round())
        for model, own in (("measured", measured), ("deconvolved", measured.deconvolved(leak))):
            found = {"eye effect": own.eye_effect(), "response": own.response(TASKS[1], True)}
            for name, estimate in found.items():
                values, p = estimate.value[:-1], estimate.p[-1]
                slope = np.polyfit(centres, values, 1)[0]
                print(f"  {name}, {model}: {values.round(2)}, slope {slope:.2f}, p {p:.2g}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
