"""Small simulated runs, made without the GLM's own code."""

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import signal, stats

from bids_stereo.analysis.glm.design import make_design
from bids_stereo.core.events import Events


def blocks(labels, duration_s=12.0, gap_s=3.0, first_s=12.0):
    onsets = first_s + np.arange(len(labels)) * (duration_s + gap_s)
    return Events(tuple(onsets), (duration_s,) * len(labels), {"trial_type": tuple(labels)})


def design_of(events, volumes=100, tr_s=3.0, **options):
    return make_design(events, events.columns["trial_type"], volumes=volumes, tr_s=tr_s, **options)


def ar_noise(rng, volumes, units, rho):
    """Stationary AR(1) noise with a standard deviation of 1."""
    noise = signal.lfilter([1], [1, -rho], rng.standard_normal((volumes + 50, units)), axis=0)
    return noise[50:] * np.sqrt(1 - rho**2)


def responses(events, amplitudes, volumes=100, tr_s=3.0):
    """The summed response (time, units), from each condition's amplitudes (units,)."""
    since = np.arange(volumes)[:, None] * tr_s - np.array(events.onsets_s)

    def step(lag):
        return (stats.gamma.cdf(lag, 6) - stats.gamma.cdf(lag, 16) / 6) * 1.2

    shapes = step(since) - step(since - np.array(events.durations_s))
    return shapes @ np.array([amplitudes[name] for name in events.columns["trial_type"]])


def haxby_runs(folder):
    """Yield each run's series (time, units) and its design, with the recipe's defaults."""
    mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    for run in range(1, 13):
        series = nib.load(folder / f"run-{run:02}_bold.nii.gz").get_fdata()[mask].T
        table = pd.read_csv(folder / f"run-{run:02}_events.tsv", sep="\t")
        columns = {"trial_type": tuple(table.trial_type)}
        events = Events(tuple(table.onset), tuple(table.duration), columns)
        motion = np.loadtxt(folder / f"run-{run:02}_motion.txt").T
        confounds = {f"motion_{index}": values for index, values in enumerate(motion)}
        yield series, design_of(events, len(series), 2.5, confounds=confounds)
