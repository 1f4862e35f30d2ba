"""The encoding step against BrainIAK's, in agreement and CPU time. Needs ``brainiak``.

BrainIAK's channels are circular, so it is given this model's design; the rest is its own.
"""

import time

import numpy as np
from brainiak.reconstruct.iem import InvertedEncoding1D

from bids_stereo.analysis.depth.basis import make_basis
from bids_stereo.analysis.depth.encoding import channel_sums, encode_axis, group_places
from bids_stereo.core.recipe import Iem, Position
from calibration.depth_series import make_trials


def main() -> None:
    trials = make_trials(0, runs=14, voxels=500, z_signal=0.3, x_signal=0.3)
    responses, settings = trials.responses.astype(float), Position()
    design = make_basis(trials.z, Iem(), "z").design(trials.z)
    levels, level = group_places(trials.z)
    ours = channel_sums(responses, trials.run, trials.chosen, design[None], level[None])[0]
    peer, theirs, start = InvertedEncoding1D(), [], time.process_time()
    peer._define_trial_activations = design.__getitem__
    for run, voxels in enumerate(trials.chosen):
        own = trials.run == run
        peer.fit(responses[~own][:, voxels], np.flatnonzero(~own))
        channels = peer._predict_channel_responses(responses[own][:, voxels])
        theirs.append((channels @ np.eye(len(levels))[level[own]]).T)
    peer_s, start = time.process_time() - start, time.process_time()
    print(f"Largest difference in channel responses: {np.abs(ours - theirs).max():.1e}")
    encode_axis(trials, "z", Iem(), settings, np.random.default_rng(0))
    z_s = time.process_time() - start
    encode_axis(trials, "x", Iem(), settings, np.random.default_rng(0))
    print(f"One region, both axes, with nulls and intervals: {time.process_time() - start:.1f} s")
    ratio = peer_s * (settings.permutations + 1) / z_s
    print(f"BrainIAK's one labelling, times as many labellings, takes {ratio:.0f} times as long")


if __name__ == "__main__":
    main()
