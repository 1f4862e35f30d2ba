"""The inverted encoding model of x and z together: each channel is a product of two."""

from dataclasses import dataclass

import numpy as np

from bids_stereo.analysis.depth.basis import Basis, make_basis
from bids_stereo.analysis.depth.tracking import slope_within, strata, varied_axes
from bids_stereo.analysis.depth.trials import TrialSet
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.recipe import Iem
from bids_stereo.core.space import Array

_MOST_CONDITION = 1000  # of a fold's design
_MOST_ALONG = 12  # channels along an axis
_SPARE = 2  # trials, and voxels, for each channel
_POINTS = 61


@dataclass(frozen=True, eq=False)
class Plane:
    """Places are (..., 2): z, then x."""

    z: Basis
    x: Basis

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.z.centers), len(self.x.centers)

    def design(self, places: Array) -> Array:
        z, x = self.z.design(places[:, 0]), self.x.design(places[:, 1])
        return (z[:, :, None] * x[:, None]).reshape(len(places), -1)

    def reconstruct(self, channels: Array) -> Array:
        """Channel responses (channels,) as a picture (z.grid, x.grid)."""
        z, x = self.z.channels(self.z.grid), self.x.channels(self.x.grid)
        return z @ channels.reshape(self.shape) @ x.T


@dataclass(frozen=True, eq=False)
class JointModel:
    plane: Plane
    places: Array  # (distinct places, 2)
    place: Array  # (trials,) index into ``places``
    mean_channels: Array  # (distinct places, channels), each trial's from the other runs
    of_means: Array  # (distinct places, 2) decoded from all of a place's trials together
    decoded: Array  # (trials, 2)
    forward: Array  # (trials, 2) from earlier runs alone; NaN where they do not suffice

    def scores_of_means(self, trials: TrialSet, axis: str) -> tuple[float, float]:
        """Slope and error once the trials of each place are averaged."""
        true, decoded = varied_axes(trials)[axis], self.of_means[self.place, "zx".index(axis)]
        slope = slope_within(decoded, true, strata(trials, axis))
        return slope, float(np.abs(decoded - true).mean())


def _can_train(design: Array) -> bool:
    return len(design) >= _SPARE * design.shape[1] and np.linalg.cond(design) < _MOST_CONDITION


def _choose_plane(trials: TrialSet, places: Array, iem: Iem) -> Plane:
    """The recipe's channels, less one at a time along the fuller axis until every fold suits."""
    voxels, most = trials.chosen.sum(axis=1).min(), [_MOST_ALONG, _MOST_ALONG]
    while True:
        plane = Plane(
            make_basis(places[:, 0], iem, "z", most[0]), make_basis(places[:, 1], iem, "x", most[1])
        )
        design, most = plane.design(places), list(plane.shape)
        enough = voxels >= _SPARE * design.shape[1]
        if enough and all(_can_train(design[trials.run != run]) for run in range(trials.runs)):
            return plane
        if max(most) > 2:
            most[int(most[1] >= most[0])] -= 1
        elif not enough:
            raise Unworkable(
                f"Two channels an axis need {4 * _SPARE} voxels, and there are {voxels}.",
                "Give a larger region.",
            )
        else:
            raise Unworkable(
                "With a run left out, the trials are too few, or their x follows their z too "
                "closely, for two channels an axis.",
                "Give runs in which x and z vary apart from each other.",
            )


def invert(design: Array, training: Array, tested: Array) -> tuple[Array, Array]:
    """Channel responses (tested trials, channels), and the Gram matrix of the channels' weights.

    Both steps are least squares.
    """
    weights = np.linalg.pinv(design) @ training
    return tested @ np.linalg.pinv(weights, 1e-6), weights @ weights.T


def _templates(plane: Plane, places: Array) -> tuple[Array, Array]:
    """Candidate places over the design's range, and the responses that they evoke."""
    z, x = (np.linspace(own.min(), own.max(), _POINTS) for own in places.T)
    candidates = np.stack(np.meshgrid(z, x, indexing="ij"), axis=-1).reshape(-1, 2)
    return candidates, np.kron(plane.z.design(z), plane.x.design(x))


def fit_jointly(trials: TrialSet, iem: Iem) -> JointModel:
    """A decoded place is the one whose predicted voxel pattern is nearest to that found."""
    axes = varied_axes(trials)
    if "x" not in axes:
        raise Unworkable("The trials do not differ in position_x.", "Give two or more.")
    true = np.column_stack([axes["z"], axes["x"]])
    plane = _choose_plane(trials, true, iem)
    design, (candidates, templates) = plane.design(true), _templates(plane, true)
    places, place = np.unique(true, axis=0, return_inverse=True)

    def nearness(channels: Array, gram: Array) -> Array:
        weighted = templates @ gram
        return channels @ weighted.T - 0.5 * np.sum(weighted * templates, axis=1)

    channels, pooled = np.empty_like(design), np.zeros((len(places), len(candidates)))
    decoded, forward = np.full((2, *true.shape), np.nan)
    for run, chosen in enumerate(trials.chosen):
        responses = trials.responses[:, chosen].astype(float)
        test, earlier = trials.run == run, trials.run < run
        channels[test], gram = invert(design[~test], responses[~test], responses[test])
        near = nearness(channels[test], gram)
        decoded[test] = candidates[near.argmax(axis=1)]
        # Pooled after scoring: weights averaged over folds would hold the tested trials' noise.
        np.add.at(pooled, place[test], near)
        if _can_train(design[earlier]):
            near = nearness(*invert(design[earlier], responses[earlier], responses[test]))
            forward[test] = candidates[near.argmax(axis=1)]
    means = np.array([channels[place == own].mean(axis=0) for own in range(len(places))])
    of_means = candidates[pooled.argmax(axis=1)]
    return JointModel(plane, places, place, means, of_means, decoded, forward)
