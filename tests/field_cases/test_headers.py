"""Headers as converters and other programs leave them, and the limits on images.

Cases that are tested elsewhere:

- qform and sform disagree, or both codes are 0: io/test_images.py,
  test_the_sform_wins_with_a_warning_and_no_form_is_refused and
  test_written_headers_agree_with_themselves
- scaled int16, NIfTI-2, big-endian: test_scaled_integers_are_read_as_nibabel_reads_them
- not gzipped, or cut short: test_damage_is_named; end_to_end/test_study.py,
  test_a_damaged_image_fails_its_participant_alone
- the header's TR: io/plan/test_runs.py,
  test_the_sidecar_gives_the_tr_and_a_real_conflict_is_flagged
- 1 to 4 volumes: test_an_aborted_run_stops_nothing_unless_it_is_the_only_one
- an sbref that covers more: io/plan/test_cortex.py,
  test_the_bridge_is_a_wide_epi_of_the_session_around_the_slab
"""

import gzip

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import Volume
from bids_stereo.io import images
from bids_stereo.io.images import read_header, read_series, read_volume, write_image
from tests.io.datasets import AFFINE, Dataset, errors, warnings

DATA = np.random.default_rng(0).uniform(100, 200, (6, 6, 4, 10)).astype(np.float32)
LONG_EVENTS = "onset\tduration\n" + "".join(f"{onset}\t4\n" for onset in range(0, 200, 10))


@pytest.fixture
def data(tmp_path):
    return Dataset(tmp_path / "bids")


def stored(values=DATA, kind=nib.Nifti1Image, **fields):
    """An image's bytes, with header fields set past nibabel's checks."""
    raw = kind(values, AFFINE).to_bytes()
    size = kind.header_class.sizeof_hdr
    header = kind.header_class(raw[:size], check=False)
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + raw[size:]


def put(path, *arguments, **fields):
    path.write_bytes(gzip.compress(stored(*arguments, **fields), 1))
    return path


def rows(affine):
    return dict(zip(("srow_x", "srow_y", "srow_z"), affine, strict=False))


def dim(*shape):
    return {"dim": [len(shape), *shape, *[1] * (7 - len(shape))], "kind": nib.Nifti2Image}


@pytest.mark.parametrize(
    "fields",
    [
        {"values": DATA[..., None, None]},
        {"values": DATA.astype(np.float64)},
        {"xyzt_units": 1, **rows(AFFINE / 1000)},
        {"xyzt_units": 3, **rows(AFFINE * 1000)},
        {"xyzt_units": 255},
        {"scl_slope": 0, "scl_inter": 7},
        {"vox_offset": 0},
        {"qform_code": 1, "sform_code": 0, "pixdim": [0, 2, 2, 2, 0, 0, 0, 0]},
        {"qform_code": 1, "pixdim": [1, -2, 2, 2, 0, 0, 0, 0]},
        {"qform_code": 1, "quatern_b": 3},
    ],
)
def test_other_storage_gives_the_same_image(data, fields):
    path = put(data.bold(), **fields)
    (run,) = data.participant().runs
    np.testing.assert_allclose(run.series.grid.affine, AFFINE, atol=1e-5)
    np.testing.assert_array_equal(read_series(path).data, DATA)


SHEARED = AFFINE + 0.5 * np.eye(4, k=1)


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"qform_code": 1, "quatern_b": 3}, "qform is not valid"),
        ({"qform_code": 1, **rows(AFFINE * [-1, 1, 1, 1])}, "mirror images"),
        (rows(SHEARED), "sheared by 14.0 degrees"),
    ],
)
def test_a_doubtful_placement_is_a_warning(data, fields, told):
    put(data.bold(), **fields)
    participant = data.participant()
    assert told in warnings(participant)
    assert len(participant.runs) == 1


def test_a_sheared_derivative_has_no_qform_to_contradict_it(tmp_path):
    image = nib.load(write_image(tmp_path / "a.nii", Volume(DATA, SHEARED), {}))
    assert image.header["qform_code"] == 0
    np.testing.assert_allclose(image.affine, SHEARED)


FAULTS = [
    ({"sform_code": 0}, "left and right are unknown"),
    (rows(np.zeros((3, 4))), "singular"),
    (rows(AFFINE * np.nan), "not finite"),
    ({"xyzt_units": 1}, "xyzt_units"),
    (rows(AFFINE / 1000), "xyzt_units"),
    ({"values": DATA.astype(np.complex64)}, "complex64"),
    ({"datatype": 128, "bitpix": 24}, "RGB"),
    ({"values": DATA[:, :, :, None]}, "time along the fourth axis"),
    (dim(6, 0, 4, 10), "not that of a 3D or 4D image"),
    ({"scl_slope": 2, "scl_inter": np.inf}, "intercept"),
    (dim(images.MAX_AXIS_VOXELS + 1, 1, 1), "voxels along one axis; the limit"),
    (dim(2**40, 2**40, 2**40), "voxels along one axis; the limit"),
    (dim(1025, 1024, 1024), "voxels in a volume; the limit"),
    (dim(6, 6, 4, images.MAX_VOLUMES + 1), "volumes; the limit"),
    (dim(512, 512, 512, 129), "bytes when read; the limit"),
    (dim(1001, 6, 4), "2002 mm; the limits"),
    *(({"vox_offset": at}, "vox_offset") for at in (2**27, np.inf, np.nan, -16)),
]


@pytest.mark.parametrize(("fields", "cause"), FAULTS)
def test_a_fault_is_named_in_the_plan_for_every_kind_of_image(data, fields, cause):
    mask = data.text("derivatives/manual/sub-01/sub-01_label-V1_mask.nii.gz", b"")
    faulty = [data.bold("sub-01_task-b"), data.t1w(), mask]
    faulty.append(data.pair(IntendedFor="func/sub-01_task-a_bold.nii.gz")[0])
    data.bold()
    for path in faulty:
        put(path, **fields)
    found = [each for each in data.participant().all_problems() if cause in str(each)]
    assert {each.file for each in found} == set(map(str, faulty))
    assert all(each.code == ExitCode.BAD_DATA and each.remedy for each in found)
    with pytest.raises(StereoError, match=cause):
        read_series(faulty[0])


@pytest.mark.parametrize(
    "shape", [(880, 880, 640), (400, 400, 300, 300), (64, 64, 12, 12_000), (960, 960, 1, 100)]
)
def test_the_largest_real_images_are_within_the_limits(tmp_path, shape):
    assert read_header(put(tmp_path / "a.nii.gz", **dim(*shape))).grid.shape == shape[:3]


def test_no_memory_is_taken_for_voxels_that_the_file_cannot_hold(tmp_path, monkeypatch):
    path = put(tmp_path / "a.nii.gz", **dim(500, 500, 500, 100))
    monkeypatch.setattr(np, "empty", None)
    with pytest.raises(StereoError, match="cut short"):
        read_series(path)
    with pytest.raises(StereoError, match="100 volumes"):
        read_volume(path)


def test_a_file_that_is_cut_short_shows_in_the_plan(data):
    path = data.bold()
    path.write_bytes(gzip.compress(stored())[:-500])
    assert f"{path}: The image is damaged or cut short" in errors(data.participant())
    path.write_bytes(gzip.compress(stored()[:-500]))
    assert f"{path}: The image is cut short" in warnings(data.participant())


@pytest.mark.parametrize(
    "pack",
    [
        lambda raw: gzip.compress(raw[:1000]) + gzip.compress(raw[1000:]),
        lambda raw: gzip.compress(raw) + bytes(512),
        lambda raw: gzip.compress(raw + bytes(512)),
    ],
)
def test_gzip_in_members_or_with_padding_is_whole(tmp_path, pack):
    path = tmp_path / "a.nii.gz"
    path.write_bytes(pack(stored()))
    assert read_header(path).warnings == ()
    np.testing.assert_array_equal(read_series(path).data, DATA)


def test_values_that_are_not_finite_are_unmeasured(tmp_path):
    values = DATA.astype(np.float64)
    values[:4, 0, 0, 0] = np.nan, np.inf, -np.inf, 1e300
    read = read_series(put(tmp_path / "a.nii.gz", values)).data
    assert np.isnan(read[:4, 0, 0, 0]).all()
    assert np.isfinite(read).sum() == read.size - 4


@settings(max_examples=150)
@given(
    st.sampled_from([nib.Nifti1Image, nib.Nifti2Image]),
    st.dictionaries(st.integers(0, 539), st.sampled_from([0, 1, 7, 127, 128, 255]), max_size=40),
)
def test_a_garbled_header_is_read_or_named(tmp_path_factory, kind, changes):
    raw = bytearray(stored(kind=kind, qform_code=1))
    for place, value in changes.items():
        raw[place] = value
    path = tmp_path_factory.getbasetemp() / "garbled.nii"
    path.write_bytes(raw)
    try:
        header, series = read_header(path), read_series(path)
    except StereoError as error:
        assert error.problem.file == str(path)
    else:
        assert series.data.shape == (*header.grid.shape, header.volumes)


def test_a_flipped_sbref_is_set_aside(data):
    data.bold()
    data.image("func", "sub-01_task-a_sbref", affine=AFFINE * [-1, 1, 1, 1])
    participant = data.participant()
    np.testing.assert_array_equal(participant.runs[0].series.grid.affine, AFFINE)
    assert "Single-band references are set aside" in warnings(participant)


def test_a_shot_time_stops_the_run_until_the_recipe_gives_the_tr(data):
    data.bold(RepetitionTime=0.05, step=0.05)
    assert "implausible" in errors(data.participant())
    assert "[[override]]" in errors(data.participant())
    rule = {"files": "*_bold.nii.gz", "metadata": {"RepetitionTime": 3}, "reason": "3D EPI"}
    assert data.participant({"override": [rule]}).runs[0].series.tr_s == 3


@pytest.mark.parametrize("own", [{"events": LONG_EVENTS}, {"NumberOfNoiseVolumes": 5}])
def test_an_aborted_run_that_keeps_the_whole_runs_files_is_left_out(data, own):
    short = data.bold("sub-01_task-a_run-1", volumes=8, **own)
    assert errors(data.participant())  # alone, it cannot be told from a wrong unit
    data.bold("sub-01_task-a_run-2", volumes=100, **own)
    participant = data.participant()
    assert errors(participant) == ""
    assert [run.series.name for run in participant.runs] == ["sub-01_task-a_run-2"]
    assert f"{short}: The run has 8 volumes" in warnings(participant)


def test_a_short_run_does_not_excuse_events_in_milliseconds(data):
    data.bold("sub-01_task-a_run-1", volumes=8, events="onset\tduration\n4000\t1\n9000\t1\n")
    data.bold("sub-01_task-a_run-2", volumes=100, events=LONG_EVENTS)
    assert "milliseconds" in errors(data.participant())
