"""Sidecars, field maps, and volumes that do not belong to their run.

Cases that are tested elsewhere, in io/plan/test_pairing.py unless another file is named:

- forms of IntendedFor and B0FieldSource: test_every_way_to_declare_gives_the_same_pairing,
  test_one_reversed_scan_serves_several_runs_with_one_partner
- no IntendedFor, or a wrong one: test_an_undeclared_field_map_is_inferred_within_its_session,
  test_a_target_that_does_not_exist_is_named
- two field maps: test_rival_field_maps_are_chosen_by_shim_then_kind_then_time
- one polarity: test_one_polarity_is_fatal_until_the_recipe_settles_it
- swapped polarities: steps/test_coregistration.py, test_a_correction_that_harms_gives_a_warning
- the readout time's sources: test_a_derived_readout_time_is_noted
- no legal PhaseEncodingDirection: test_an_encoding_is_never_invented
- another grid, orientation or slice count: test_polarity_is_judged_in_the_world;
  preproc/distortion/test_reversed.py, test_another_grid_and_readout_time,
  test_storage_and_intensity_units_do_not_matter and test_few_slices
- phase storage: preproc/distortion/test_measured.py, test_each_storage_gives_the_same_phase
- SliceTiming and StartTime: io/plan/test_runs.py, test_the_slice_timing_rule and
  test_impossible_slice_times_are_named_and_not_used
- part-phase, noRF, declared noise, echoes, VASO by name: io/plan/test_runs.py,
  test_companions_and_noise_volumes_are_set_aside, test_echoes_are_never_separate_runs and
  test_a_fatal_fault_skips_the_run
"""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from bids_stereo.core.errors import StereoError, Unworkable
from bids_stereo.core.events import Events
from bids_stereo.core.recipe import Recipe
from bids_stereo.core.space import Volume
from bids_stereo.io.images import read_series, write_image
from bids_stereo.io.plan.model import MeasuredField, Series, SliceTiming
from bids_stereo.preproc.distortion import phase_to_radians
from bids_stereo.steps import distortion, glm, motion, quality, resampling, slab
from bids_stereo.steps.alignment import Alignment
from bids_stereo.steps.prf import runs as prf_runs
from bids_stereo.steps.workspace import Workspace, staged_files
from tests.io.datasets import AFFINE, Dataset, errors, warnings
from tests.preproc.distortion import phantom

RUN = "func/sub-01_task-a_bold.nii.gz"
ENTITIES = {"sub": "01", "task": "a"}
GRID = phantom.make_grid((26, 28, 25), 6.0)
HEAD = phantom.anatomy(GRID.points(), 40).reshape(GRID.shape)


@pytest.fixture
def data(tmp_path):
    return Dataset(tmp_path / "bids")


def scanned(gains, noise=0.02):
    """Magnitude images of the head, one for each gain."""
    draws = np.random.default_rng(0).normal(0, noise, (len(gains), *GRID.shape, 2)) @ [1, 1j]
    return 1000 * np.abs(HEAD[..., None] * gains + np.moveaxis(draws, 0, 3))


def series_of(folder, values):
    file = write_image(folder / "sub-01_task-a_bold.nii", Volume(values, GRID.affine))
    return Series(file, ENTITIES, GRID, values.shape[3], 2.0)


def preprocess(folder, values):
    series, still = series_of(folder, values), Alignment.identity()
    work = Workspace(folder / "work" / "step", folder)
    work.root.mkdir(parents=True)
    moved = motion.estimate_motion(work, series=series, non_steady=None, engine="builtin")
    own = slab.define_slab(
        work, entities={"sub": "01"}, reference=moved.reference, to_world=still, space={}
    )
    shared = {"series": series, "start_s": 0.0, "motion": moved, "slab": own}
    absent = dict.fromkeys(("slice_timing", "field_hz", "encoding"))
    bold = resampling.resample_run(
        work, to_reference=still, to_world=still, engine="builtin", **shared, **absent
    )
    return quality.assess_run(work, bold=bold, tissues=None, **shared), told(work)


def adopt(folder, values, start_s=0.0):
    series, work = series_of(folder, values), Workspace(folder / "work" / "step", folder)
    own = slab.adopt_slab(work, entities={"sub": "01"}, series=series, space={})
    absent = dict.fromkeys(("non_steady", "given_confounds", "tissues"))
    return quality.adopt_run(work, series=series, start_s=start_s, slab=own, **absent), told(work)


def told(work):
    files = staged_files(work.root).values()
    return "".join(file.read_text() for file in files if file.suffix == ".json")


@pytest.mark.parametrize("prepare", [preprocess, adopt])
def test_undeclared_noise_volumes_are_set_aside_and_counted(tmp_path, prepare):
    values = scanned([1] * 8 + [0] * 3)
    values[13, 14, 12, 2], values[0] = np.inf, np.nan
    clean, clean_text = prepare(tmp_path / "clean", values[..., :8])
    run, text = prepare(tmp_path / "noisy", values)
    assert run.volumes == 8
    np.testing.assert_array_equal(read_series(run.tsnr).data, read_series(clean.tsnr).data)
    assert run.confounds.read_text() == clean.confounds.read_text()
    assert "set aside: 3 of 11" in text
    assert "set aside" not in clean_text


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        (lambda: scanned([1] * 9 + [0], noise=0.15), 9),
        (lambda: scanned([1] * 10) * ([1] * 6 + [0] * 4), 6),
        (lambda: scanned([3, 2, 1.3] + [1] * 7), 10),
        (lambda: scanned([1] * 8 + [0.4] * 2), 10),
        (lambda: scanned([1, 1.01] * 5), 10),
        (lambda: scanned([1] * 10) - scanned([1] * 10).mean(axis=3, keepdims=True), 10),
        (lambda: scanned([0] * 10), 10),
    ],
)
def test_only_noise_is_taken_for_noise(tmp_path, values, kept):
    assert motion.read_run(series_of(tmp_path, values())).data.shape[3] == kept


@pytest.mark.parametrize(
    ("gains", "cause"),
    [
        ([0.7, 1] * 5, "alternate in brightness by 30%, as those of VASO"),
        ([1, 0.7] * 5 + [0, 0], "VASO"),
        ([1] * 5 + [0] + [1] * 4, "only noise, the first being volume 6"),
        ([1] * 4 + [0] * 2, "The last 2 of its 6 volumes"),
    ],
)
def test_other_foreign_volumes_are_refused(tmp_path, gains, cause):
    with pytest.raises(StereoError, match=f"_bold.nii: .*{cause}"):
        motion.read_run(series_of(tmp_path, scanned(gains)))


def test_a_reversed_scans_noise_volume_is_not_averaged_in(data):
    data.bold()
    path, _ = data.pair()
    values, notes = scanned([1, 0]), []
    write_image(path, Volume(values, GRID.affine))
    scan = data.participant().runs[0].fieldmap.scans[0]
    np.testing.assert_allclose(distortion._averaged(scan, notes).data, values[..., 0], rtol=1e-6)
    assert "set aside (1)" in notes[0]


def test_models_are_sampled_at_a_reused_series_start_time(data, tmp_path):
    data.bold("sub-01_task-a_desc-preproc", StartTime=1, SliceTimingCorrected=True)
    (planned,) = data.participant(preprocessed=True).runs
    run, _ = adopt(tmp_path, scanned([1] * 30), planned.start_s)
    recipe = Recipe()

    def design(run, onset_s):
        return glm.design_of(run, Events((onset_s,), (4.0,), {}), ["a"], recipe.glm, {}).task

    at_zero = replace(run, start_s=0.0)
    np.testing.assert_allclose(design(run, 10.0), design(at_zero, 9.0), atol=1e-6)
    assert not np.allclose(design(run, 10.0), design(at_zero, 10.0), atol=1e-2)
    places = prf_runs.Places(None, None, None, lambda series: series.data[13, 14].T)
    _, times_s, _ = prf_runs.read_samples(run, places, recipe.prf)
    np.testing.assert_array_equal(times_s[:3], [1, 3, 5])


def test_numbers_may_be_strings(data):
    times = ["0", "1", "0.5", "1.5"]
    data.bold(RepetitionTime="2", TotalReadoutTime=" 4e-2", SliceTiming=times)
    data.phasediff(EchoTime1="0.004", EchoTime2="0.005", IntendedFor=RUN)
    (run,) = data.participant().runs
    assert (run.series.tr_s, run.encoding.readout_s, run.start_s) == (2, 0.04, 0.75)
    assert run.fieldmap.echo_gap_s == pytest.approx(0.001)


def test_without_a_direction_slices_are_the_headers(data):
    times_s = (0, 0.3, 0.6, 0.9, 1.2, 1.5)
    path = data.bold(shape=(6, 6, 6), SliceTiming=times_s)
    image = nib.Nifti1Image(np.ones((6, 6, 6, 10), np.int16), AFFINE)
    image.header.set_dim_info(slice=0)
    image.to_filename(path)
    assert data.participant().runs[0].slice_timing == SliceTiming(0, times_s)


@pytest.mark.parametrize(
    ("sidecar", "doubt"),
    [
        ({"TotalReadoutTime": 0.0008}, "short for an EPI"),
        ({"EffectiveEchoSpacing": 0.002}, "EffectiveEchoSpacing gives 0.01 s"),
        ({"EffectiveEchoSpacing": 0.008}, ""),
        ({"EffectiveEchoSpacing": 0.0004, "ReconMatrixPE": 101}, ""),
    ],
)
def test_a_doubtful_readout_time_is_named(data, sidecar, doubt):
    data.bold(**sidecar)
    data.phasediff(IntendedFor=RUN)
    (run,) = data.participant().runs
    assert [doubt in problem.cause for problem in run.problems] == [True] * bool(doubt)


def test_a_phase_image_named_as_a_run_is_left_out(data):
    data.bold("sub-01_task-a_run-1", ImageType=["ORIGINAL", "PRIMARY", "M", "ND"])
    data.bold("sub-01_task-a_run-2", ImageType=["ORIGINAL", "PRIMARY", "P", "ND", "PHASE"])
    participant = data.participant()
    assert [run.series.name for run in participant.runs] == ["sub-01_task-a_run-1"]
    assert "run-2_bold.nii.gz: ImageType says" in warnings(participant)


@pytest.mark.parametrize(
    ("moved", "cause"), [("phase2", "Its grid differs"), ("magnitude1", "By their headers")]
)
def test_a_field_maps_images_must_lie_together(data, moved, cause):
    data.bold()
    for suffix, time_s in (("magnitude1", None), ("phase1", 0.004), ("phase2", 0.005)):
        affine = AFFINE + 50 * np.eye(4, k=3) * (suffix == moved)
        data.image("fmap", f"sub-01_{suffix}", affine=affine, EchoTime=time_s, IntendedFor=RUN)
    assert f"{moved}.nii.gz: {cause}" in errors(data.participant())


@pytest.mark.parametrize("ends", [(-3142, 3142), (0, 3600), (-1, 1), (0, 1), (-0.5, 0.5)])
def test_phase_in_other_units_is_not_taken_for_a_known_kind(ends):
    with pytest.raises(Unworkable, match="Rescale the phase to radians"):
        phase_to_radians(np.random.default_rng(0).uniform(*ends, GRID.shape))


def test_a_weak_masked_phase_is_still_radians():
    radians = np.where(HEAD > 0.2, np.indices(GRID.shape)[0] / 13 - 1, 0).astype(np.float32)
    np.testing.assert_array_equal(phase_to_radians(radians), radians)


def test_a_field_in_hz_that_is_declared_in_tesla_is_refused(tmp_path):
    field = write_image(tmp_path / "fieldmap.nii", Volume(50 + HEAD, GRID.affine))
    magnitude = write_image(tmp_path / "magnitude.nii", Volume(scanned([1]), GRID.affine))
    plan = MeasuredField(ENTITIES, field, magnitude, 42.577478e6)
    with pytest.raises(StereoError, match=r"fieldmap\.nii: .*Correct Units"):
        distortion.field_from_map(Workspace(tmp_path, tmp_path), plan=plan)
