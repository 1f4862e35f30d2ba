"""The one recipe: every setting that can change a result. Each step gets only its own part."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Override(Settings):
    """Sidecar values that replace the data set's own."""

    files: str
    """A glob on paths from the data set's root, such as "sub-*/fmap/*_epi.nii.gz"."""
    metadata: dict[str, Any]
    """BIDS keys and their values."""
    reason: str = ""
    """The evidence, shown in the plan and the report."""


class Exclusion(Settings):
    """Files to leave out."""

    files: str
    """A glob on paths from the data set's root."""
    reason: str = ""
    """Why, shown in the plan and the report."""


class Engines(Settings):
    """The implementation of each step; --engine takes precedence."""

    motion: str = "builtin"
    """Head motion within a run."""
    distortion: str = "builtin"
    """The off-resonance field."""
    coreg: str = "builtin"
    """Registration to the anatomy."""
    resample: str = "builtin"
    """The one resampling."""
    surfaces: str = "builtin"
    """The white and pial surfaces."""


class Preprocessing(Settings):
    slice_timing: bool = True
    """Shift slices to the middle of the acquisition where SliceTiming is given."""
    distortion: bool = True
    """Correct distortion where a field map is given."""
    non_steady_volumes: int | None = Field(default=None, ge=0)
    """Leading volumes that the analyses leave out. By default they are detected."""


class Anatomy(Settings):
    average: bool = True
    """Register and average a participant's anatomical scans; otherwise use the first."""
    masks: bool = True
    """Mask dura and venous sinuses, where an MP2RAGE's second inversion shows them."""
    inversion_efficiency: float = Field(default=0.96, gt=0.5, le=1)
    """The share of the magnetisation that the MP2RAGE's pulse inverts."""
    b1_nominal: float | None = Field(default=None, gt=0)
    """The B1 map's value where the flip angle is as set; by default it follows the map's Units."""


class Segmenting(Settings):
    run: bool = True
    """Segment the anatomy and make surfaces, where neither surfaces nor a rim are given."""
    other_weight: float = Field(default=1.0, gt=0)
    """The weight of each other program's segmentation in the vote; the built-in one has 1."""


class Coregistration(Settings):
    boundaries: bool = True
    """Refine the registration to the anatomy on the white surface, where there is one."""
    dof: Literal[6, 9] = 6
    """Degrees of freedom; 9 adds a scale along each axis of the slab."""
    lock: bool = False
    """Use hand-made registrations as they are, instead of as a start."""


class Depth(Settings):
    model: Literal["equivol", "equidist"] = "equivol"
    """Layers of equal volume (Waehnert et al., 2014), or of equal thickness."""
    samples: tuple[Annotated[float, Field(ge=0, le=1)], ...] = (0.1, 0.3, 0.5, 0.7, 0.9)
    """Depths at which runs and maps are sampled to the surface; 0 is white matter, 1 the pia."""
    series: bool = True
    """Write each run at those depths."""
    bins: int = Field(default=10, ge=2, le=50)
    """Bins of the depth profiles."""

    @field_validator("samples")
    @classmethod
    def _in_order(cls, samples: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(samples)))


class Veins(Settings):
    darker_than: float = Field(default=0.75, gt=0, lt=1)
    """A voxel under this share of its surround's mean intensity is a vein."""
    noisier_than: float = Field(default=2.0, gt=1)
    """So is a voxel darker than its surround, with this many times its relative noise."""


class Glm(Settings):
    hrf: Literal["spm", "glover"] = "spm"
    """The haemodynamic response."""
    high_pass_s: float = Field(default=128.0, gt=0)
    """Drifts with a longer period are removed."""
    noise: Literal["ar1", "ols"] = "ar1"
    """The model of the noise in time."""
    confounds: tuple[str, ...] = ("trans_?", "rot_?")
    """Globs on the columns of the confounds table."""
    contrasts: dict[str, dict[str, float]] = {}
    """More contrasts: a name, then a weight for each trial type."""
    delay_limit_s: float = Field(default=8.0, ge=0)
    """How far trials may be moved for decoding, if the response plainly comes early or late."""


class Decoding(Settings):
    voxels: int = Field(default=500, ge=1)
    """The most voxels chosen inside each fold."""
    permutations: int = Field(default=1000, ge=1)
    """Relabellings within runs that make the null."""
    selection: Literal["both", "response"] = "both"
    """Choose voxels by their response alone, or by their variation between trials as well."""
    c: float = Field(default=1.0, gt=0)
    """The SVM's cost of a margin violation."""


class Disparity(Settings):
    units: Literal["arcmin", "deg"] | None = None
    """The unit of the events' disparity. By default arcmin, with a warning if it looks like deg."""
    permutations: int = Field(default=1000, ge=1)
    """Relabellings within runs that make each null, for a whole region."""
    subset_permutations: int = Field(default=199, ge=1)
    """The same for a band of depth, or a region without its veins."""
    depth_bands: int = Field(default=3, ge=0, le=10)
    """Bands of depth in which each analysis is repeated."""
    without_veins: bool = True
    """Repeat each analysis without the vein voxels."""
    most_voxels: int = Field(default=20_000, ge=10)
    """A larger region is represented by so many of its most responsive voxels."""


class Clustering(Settings):
    variant: Literal["default", "paper"] = "default"
    """With paper, p comes from the bootstrap of Goncalves et al. (2015)."""


class Repeatability(Settings):
    variant: Literal["default", "paper"] = "default"
    """With paper, voxels are chosen, aligned and tested as in Goncalves et al. (2015)."""


class Templates(Settings):
    variant: Literal["default", "paper"] = "default"
    """With paper, templates are placed and scored on the same runs."""


class Tuning(Settings):
    variant: Literal["default", "paper"] = "default"
    """With paper, voxels are grouped and fitted on the same runs, and widths are the Gabors'."""


class Bars(Settings):
    onsets_s: tuple[Annotated[float, Field(ge=0)], ...] = Field(min_length=1)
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


class Stimulus(Settings):
    files: str
    """A glob on the BOLD runs, from the data set's root, that saw this stimulus."""
    source: str | None = None
    """A NIfTI, .npy, .npz or .mat file, or a glob on PNG frames, from the data set's root."""
    key: str | None = None
    """The array's name in a .npz or .mat file that holds several."""
    axes: tuple[Literal["right", "left", "up", "down", "time"], ...] | None = None
    """The way each axis of the array runs, such as ["time", "down", "right"]."""
    flip_x: bool = False
    """Swap left and right."""
    flip_y: bool = False
    """Swap up and down."""
    scale: float | None = Field(default=None, gt=0)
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
    wedge: tuple[Wedge, ...] = ()
    ring: tuple[Ring, ...] = ()


class Prf(Settings):
    model: Literal["gaussian", "compressive", "dog"] = "gaussian"
    """A Gaussian, one with a compressive exponent, or a difference of two."""
    fit_hrf: bool = True
    """Fit the participant's haemodynamic response; otherwise use SPM's."""
    hrf_task: str | None = None
    """The task that the response is fitted to. By default it is the mapping runs."""
    high_pass_s: float = Field(default=128.0, gt=0)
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
    block_mm: float = Field(default=8.0, gt=0)
    """The side of the cubes that count as independent; keep it over twice the noise's FWHM."""


class Areas(Settings):
    propose: bool = True
    """Propose V1, V2 and V3 from the receptive fields, where there are surfaces."""
    smoothing_mm: float = Field(default=2.0, gt=0, le=10)
    """The standard deviation with which positions are smoothed along the cortex beforehand."""


class Atlas(Settings):
    left: str | None = None
    """An atlas of the left hemisphere on fsaverage, by its path from the data set's root."""
    right: str | None = None
    """The same for the right hemisphere."""
    table: Literal["wang2015"] | None = None
    """Whose codes a file without names holds."""
    codes: dict[str, tuple[int, ...]] = {}
    """Each area's codes, such as { V3A = [17], LO = [14, 15] }. They go before names and table."""


class Recipe(Settings):
    format: Literal[1] = 1
    """The version of the recipe format."""
    doi: str | None = None
    """A shipped recipe is chosen for the data set that has this DatasetDOI."""
    override: tuple[Override, ...] = ()
    exclude: tuple[Exclusion, ...] = ()
    engines: Engines = Engines()
    preprocessing: Preprocessing = Preprocessing()
    anatomy: Anatomy = Anatomy()
    segmentation: Segmenting = Segmenting()
    registration: Coregistration = Coregistration()
    depth: Depth = Depth()
    veins: Veins = Veins()
    glm: Glm = Glm()
    decoding: Decoding = Decoding()
    disparity: Disparity = Disparity()
    clustering: Clustering = Clustering()
    repeatability: Repeatability = Repeatability()
    templates: Templates = Templates()
    tuning: Tuning = Tuning()
    stimulus: tuple[Stimulus, ...] = ()
    prf: Prf = Prf()
    conditions: Conditions = Conditions()
    areas: Areas = Areas()
    atlas: Atlas = Atlas()
