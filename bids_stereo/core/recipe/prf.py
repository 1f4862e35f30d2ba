"""Settings of mapping stimuli, receptive fields and visual areas."""

from typing import Annotated, Literal

from pydantic import Field

from bids_stereo.core.recipe.base import SHORTEST_DRIFT_S, PathText, Settings
from bids_stereo.core.recipe.repairs import Rule


class Bars(Settings):
    onsets_s: tuple[Annotated[float, Field(ge=0)], ...] = Field(min_length=1, max_length=1000)
    """When each sweep starts. A sweep ends early if the next one starts."""
    directions_deg: tuple[float, ...]
    """One for each sweep: 0 moves down, 90 left, 180 up and 270 right."""
    sweep_s: float = Field(gt=0)
    """How long a sweep takes."""
    width_deg: float = Field(gt=0)
    """The bar's width."""
    travel_deg: float | None = Field(default=None, gt=0)
    """How far its middle moves. By default it starts and ends just out of sight."""


class Cycles(Settings):
    onset_s: float = Field(ge=0)
    """When the first cycle starts."""
    cycle_s: float = Field(gt=0)
    """How long a cycle takes."""
    cycles: float = Field(gt=0)
    """How many follow each other."""


class Wedge(Cycles):
    width_deg: float = Field(gt=0, le=180)
    """The wedge's width in polar angle."""
    start_deg: float
    """The polar angle of its middle in the first frame: 0 is right and 90 is up."""
    direction: Literal["clockwise", "counterclockwise"]
    """The way it turns, as the participant saw it."""


class Ring(Cycles):
    width_deg: float = Field(gt=0)
    """The ring's width in eccentricity."""
    direction: Literal["expanding", "contracting"]
    """The way its middle moves, at a steady speed between the hole and the edge."""


class Stimulus(Rule):
    files: PathText
    """A glob on the BOLD runs, from the data set's root, that saw this stimulus."""
    source: PathText | None = None
    """A NIfTI, .npy, .npz or .mat file, or a glob on PNG frames, from the data set's root."""
    key: str | None = None
    """The array's name in a .npz or .mat file that holds several."""
    axes: tuple[Literal["right", "left", "up", "down", "time"], ...] | None = None
    """The way each axis of the array runs, such as ["time", "down", "right"]."""
    flip_x: bool = False
    """Swap left and right."""
    flip_y: bool = False
    """Swap up and down."""
    scale: float | None = Field(default=None, ge=1e-6)
    """The stored value of a stimulated pixel. By default it is 1, or white in a PNG."""
    extent_deg: tuple[float, float] | None = None
    """Width and height, edge to edge, centred on fixation. It replaces Extent."""
    frame_s: float | None = Field(default=None, gt=0)
    """How long a frame lasts. It replaces FrameDuration."""
    onset_s: float = 0.0
    """When the first frame starts, from the start of the first stored volume."""
    skip_s: float = Field(default=0.0, ge=0)
    """Volumes before this time are left out of the fit."""
    any_length: bool = False
    """Accept apertures that end long before or after the run, as when a run was stopped early."""
    circular: bool = True
    """Show generated shapes only inside the largest circle that fits the extent."""
    hole_deg: float = Field(default=0.0, ge=0)
    """The radius around fixation that generated shapes leave blank."""
    bars: Bars | None = None
    wedge: tuple[Wedge, ...] = Field(default=(), max_length=100)
    ring: tuple[Ring, ...] = Field(default=(), max_length=100)


class Prf(Settings):
    model: Literal["gaussian", "compressive", "dog"] = "gaussian"
    """A Gaussian, one with a compressive exponent, or a difference of two."""
    fit_hrf: bool = True
    """Fit the participant's haemodynamic response; otherwise use SPM's."""
    hrf_task: str | None = None
    """The task that the response is fitted to. By default it is the mapping runs."""
    high_pass_s: float = Field(default=128.0, ge=SHORTEST_DRIFT_S)
    """Drifts with a longer period leave the data and the predictions alike."""
    confounds: tuple[str, ...] = ("trans_?", "rot_?")
    """Globs on the columns of the confounds table, which leave them too."""


class Conditions(Settings):
    reference: str | None = None
    """The task that sizes are compared with. By default it is the first by name."""
    min_ccnorm: float = Field(default=0.5, ge=0, le=1)
    """A voxel or vertex counts where its CCnorm is above this."""
    min_r2: float = Field(default=0.1, ge=0, lt=1)
    """The same for R², which selects in halves of the runs and where there is no CCnorm."""
    bin_deg: float = Field(default=0.75, ge=0.05)
    """The width of the eccentricity bins."""
    block_mm: float = Field(default=8.0, ge=0.1, le=100)
    """The side of the cubes that count as independent; keep it over twice the noise's FWHM."""


class Areas(Settings):
    propose: bool = True
    """Propose V1, V2 and V3 from the receptive fields, where there are surfaces."""
    smoothing_mm: float = Field(default=2.0, gt=0, le=10)
    """The standard deviation with which positions are smoothed along the cortex beforehand."""


class Atlas(Settings):
    left: PathText | None = None
    """An atlas of the left hemisphere on fsaverage, by its path from the data set's root."""
    right: PathText | None = None
    """The same for the right hemisphere."""
    table: Literal["wang2015"] | None = None
    """Whose codes a file without names holds."""
    codes: dict[str, tuple[int, ...]] = Field(default={})
    """Each area's codes, such as { V3A = [17], LO = [14, 15] }. They go before names and table."""
