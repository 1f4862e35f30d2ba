"""Command lines and converters. No test here runs FSL."""

from pathlib import Path

import nibabel as nb
import numpy as np
import pytest
from nitransforms.io import fsl as peer
from nitransforms.io import lta
from scipy import ndimage
from skimage.measure import marching_cubes

from bids_stereo.core.cortex import Cortex
from bids_stereo.core.errors import ExitCode, StereoError, Unworkable
from bids_stereo.core.space import Grid, PhaseEncoding, Volume, apply_affine
from bids_stereo.engines import fsl
from bids_stereo.engines.fsl import flirt, fugue, mcflirt, topup
from bids_stereo.engines.fsl.package import FSL, read_matrix
from bids_stereo.io.images import read_series, read_volume
from bids_stereo.io.transforms import read_transform, to_flirt
from bids_stereo.preproc.resample import resample_series
from bids_stereo.preproc.rigid import displacement_mm, rigid_matrix

TILT = rigid_matrix([5, -9, 3, 0.3, -0.2, 0.1], np.zeros(3))
MOVE = rigid_matrix([1, -2, 0.5, 0.02, -0.03, 0.04], np.zeros(3))
RAS, LAS = (TILT @ np.diag([x, 2.5, 3, 1]) for x in (2.0, -2.0))
SHAPE = (15, 18, 13)
either_hand = pytest.mark.parametrize("affine", [RAS, LAS], ids=["RAS", "LAS"])


@pytest.fixture(autouse=True)
def fsldir(tmp_path, monkeypatch):
    folder = tmp_path / "my $fsl"
    (folder / "etc/flirtsch").mkdir(parents=True)
    for name in ("bbr.sch", "b02b0.cnf"):
        (folder / "etc/flirtsch" / name).write_text(name)
    monkeypatch.setenv("FSLDIR", str(folder))
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI_PAIR")
    monkeypatch.chdir(tmp_path)
    return folder


def blob(affine=RAS):
    offsets = np.indices(SHAPE).T - [6.5, 9, 6]
    return Volume(100 * np.exp(-np.sum(offsets**2, axis=-1).T / 10).astype(np.float32), affine)


def pair(image, axis="j", readout_s=0.04):
    return [(image, PhaseEncoding(axis + sign, readout_s)) for sign in ("", "-")]


def words(command):
    assert command.inputs.environ["FSLOUTPUTTYPE"] == "NIFTI"
    return command.cmdline.replace(f"{Path.cwd()}/", "")


def peer_matrix(source_to_target, source, target):
    moving, reference = (nb.Nifti1Image(np.zeros(g.shape), g.affine) for g in (source, target))
    found = peer.FSLLinearTransform.from_ras(np.linalg.inv(source_to_target), moving, reference)
    return np.loadtxt(found.to_string().splitlines())


def test_the_package_needs_a_whole_fsldir(fsldir, monkeypatch):
    FSL.check()
    assert FSL.version() == "unknown"
    (fsldir / "etc/fslversion").write_text("6.0.4:ddd0a010\n")
    assert FSL.version() == "6.0.4"
    (fsldir / "etc/flirtsch/bbr.sch").unlink()
    with pytest.raises(StereoError, match=r"bbr\.sch"):
        FSL.check()
    monkeypatch.delenv("FSLDIR")
    with pytest.raises(StereoError, match="not set") as caught:
        FSL.check()
    assert caught.value.problem.code == ExitCode.MISSING


def test_a_program_that_cannot_start_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(StereoError, match="topup --config"):
        fsl.DISTORTION.from_reversed(pair(blob()))


@either_hand
def test_mcflirt(affine):
    series = Volume(np.stack([blob().data] * 2, axis=3), affine)
    command = mcflirt.command(series, 0)
    assert words(command) == "mcflirt -in series.nii -out aligned.nii -reffile target.nii -mats"
    # Nipype's names for the matrices, and NiTransforms' form of them
    paths = [Path(name) for name in command._list_outputs()["mat_file"]]
    paths[0].parent.mkdir()
    for path, move in zip(paths, (np.eye(4), MOVE), strict=True):
        np.savetxt(path, peer_matrix(np.linalg.inv(move), series.grid, series.grid))
    np.testing.assert_allclose(mcflirt.read_motion(series), [np.eye(4), MOVE], atol=1e-4)
    for text, cause in (("1 0 0", "no 4 x 4"), ("nan " * 16, "not finite")):
        paths[1].write_text(text)
        with pytest.raises(ValueError, match=cause):
            mcflirt.read_motion(series)


@pytest.mark.parametrize(
    ("affine", "axis", "vector"),
    [
        (LAS, "i", "1 0 0"),
        (RAS, "i", "-1 0 0"),
        (LAS, "j", "0 1 0"),
        (RAS, "j", "0 1 0"),
        (LAS, "k", "0 1 0"),
        (RAS, "k", "0 1 0"),
    ],
)
def test_topup_is_told_of_the_axes_that_it_reads(affine, axis, vector):
    image = blob(affine)
    stack = topup.stack_scans(pair(image, axis))
    assert words(topup.command(stack)) == (
        "topup --config=b02b0.cnf --datain=acquisition.txt --imain=scans.nii --out=scans_base "
        "--iout=scans_corrected.nii --fout=scans_field.nii --jacout=jac "
        "--logout=scans_topup.log --rbmout=xfm --dfout=warpfield"
    )
    assert Path("acquisition.txt").read_text().splitlines()[0] == f"{vector} 0.04000000"
    table, written = np.loadtxt("acquisition.txt"), read_series(Path("scans.nii"))
    assert np.linalg.det(written.affine) < 0
    assert sorted(written.grid.shape) == [14, 16, 18]
    mm_per_hz = table[:, :3] * table[:, 3:] @ written.affine[:3, :3].T
    expected = np.outer([0.04, -0.04], affine[:3, "ijk".index(axis)])
    np.testing.assert_allclose(mm_per_hz, expected, atol=1e-6)
    back = topup.to_field(stack, written.like(written.data[..., 0]))
    np.testing.assert_array_equal(back.data, image.data)


def test_topup_takes_a_scan_that_is_stored_the_other_way_round():
    first = blob()
    reverse = nb.affines.from_matvec(np.diag([1, -1, 1]), [0, SHAPE[1] - 1, 0])
    second = Volume(first.data[:, ::-1], RAS @ reverse)
    stack = topup.stack_scans([(image, PhaseEncoding("j", 0.04)) for image in (first, second)])
    np.testing.assert_allclose(stack.table, [[0, 1, 0, 0.04], [0, -1, 0, 0.04]])
    np.testing.assert_allclose(stack.scans.data[..., 1], stack.scans.data[..., 0], atol=0.01)


@pytest.mark.parametrize(("readout_s", "told_s"), [(0.005, 0.01), (0.05, 0.05), (0.4, 0.2)])
def test_a_scaled_readout_time_leaves_the_shift_as_it_is(readout_s, told_s):
    stack = topup.stack_scans(pair(blob(), readout_s=readout_s))
    np.testing.assert_allclose(stack.table[:, 3], told_s)
    field = topup.to_field(stack, stack.scans.like(np.full(stack.scans.grid.shape, 10.0)))
    np.testing.assert_allclose(field.data * readout_s, 10 * told_s)


def test_topup_refuses_what_it_cannot_describe():
    image = blob()
    tilted = image.moved(rigid_matrix([0, 0, 0, 0.3, 0, 0], image.grid.center_mm))
    for scans, cause in (
        ([pair(image)[0], pair(tilted)[1]], "tilted"),
        ([scan for axis in "ijk" for scan in pair(image, axis)], "three axes"),
        ([pair(image)[0]] * 2, "opposite"),
    ):
        with pytest.raises(Unworkable, match=cause):
            topup.stack_scans(scans)


@either_hand
def test_topups_movements_lead_to_each_scan(affine):
    stack = topup.stack_scans(pair(blob(affine), "k"))
    grid = stack.scans.grid
    matrices = np.array([np.eye(4), peer_matrix(np.linalg.inv(MOVE), grid, grid)])
    np.testing.assert_allclose(topup.to_places(stack, matrices), [np.eye(4), MOVE], atol=1e-4)


def test_a_real_topup_field_moves_signal_as_topups_source_says(public_data):
    folder = public_data("topup-field")
    epi, field = (read_volume(folder / f"{name}.nii.gz") for name in ("epi", "topup-field"))
    # Stored right-handed, so that the table's first column changes sign
    reverse = nb.affines.from_matvec(np.diag([-1, 1, 1]), [epi.grid.shape[0] - 1, 0, 0])
    ours = Volume(epi.data[::-1], epi.affine @ reverse)
    scans = pair(ours, "i", 0.02)
    stack = topup.stack_scans(scans)
    field_hz = topup.to_field(stack, field)
    np.testing.assert_array_equal(field_hz.data, field.data[::-1])
    series = ours.like(ours.data[..., None])
    found = resample_series(series, ours.grid, np.eye(4)[None], field_hz.data, scans[0][1])
    found = found.data[::-1, :, :, 0]
    errors = []
    for sign in (1, -1):
        shift = sign * field.data * stack.table[0, 0] * stack.table[0, 3]
        voxels = np.indices(epi.grid.shape, float)
        voxels[0] += shift
        moved = ndimage.map_coordinates(epi.data, voxels) * (1 + np.gradient(shift, axis=0))
        errors.append(np.nanmean(np.abs(found - moved)))
    assert errors[0] < errors[1] / 5
    with pytest.raises(ValueError, match="grid"):
        topup.to_field(stack, read_volume(folder / "topup-coeff.nii.gz"))


@pytest.mark.parametrize("turns", [0, -2])
def test_prelude_and_fugue_give_back_a_real_field_in_hz(public_data, turns):
    whole = read_volume(public_data("topup-field") / "topup-field.nii.gz")
    field, gap_s = whole.like(whole.data[::3, ::3, ::3]), 0.01
    tissue = np.pad(np.ones(np.array(field.grid.shape) - 4, bool), 2)
    radians = 2 * np.pi * field.data * gap_s
    phase = field.like(radians % (2 * np.pi))
    assert words(fugue.prelude_command(phase, field.like(tissue), tissue)) == (
        "prelude --abs=magnitude.nii --mask=tissue.nii --phase=phase.nii --unwrap=unwrapped.nii"
    )
    written = read_volume(Path("phase.nii")).data
    assert np.abs(written).max() < 1.001 * np.pi
    assert np.cos(written - radians)[tissue].min() > 0.999
    unwrapped = field.like((radians + 2 * np.pi * turns) * tissue)
    rate = fugue.to_radians_per_s(unwrapped, phase, tissue, gap_s)
    assert words(fugue.fugue_command(rate, tissue)) == (
        "fugue --despike --loadfmap=rate.nii --savefmap=field.nii --mask=tissue.nii"
    )
    found = fugue.to_field(read_volume(Path("rate.nii")), rate, tissue)
    np.testing.assert_allclose(found.data[tissue], field.data[tissue], atol=1e-3)
    assert found.data[~tissue].all()
    with pytest.raises(ValueError, match="whole turns"):
        fugue.to_radians_per_s(field.like(-radians), phase, tissue, gap_s)
    with pytest.raises(ValueError, match="blank"):
        fugue.to_field(field.like(0 * radians), rate, tissue)


def test_prelude_gets_one_piece_that_is_most_of_the_tissue():
    tissue = np.ones((11, 4, 4), bool)
    tissue[1] = False
    assert fugue.largest_piece(tissue).sum() == 9 * 16
    tissue[1], tissue[5] = True, False
    with pytest.raises(Unworkable, match="50%"):
        fugue.largest_piece(tissue)


@either_hand
@pytest.mark.parametrize("start", [None, MOVE], ids=["headers", "given"])
def test_flirt_starts_in_one_place_by_matrix_and_by_header(affine, start):
    epi, t1w = blob(affine), blob(np.eye(4))
    assert words(flirt.intensity_command(epi, t1w, start)) == (
        "flirt -in epi.nii -ref t1w.nii -out intensity.nii -omat intensity.mat -cost corratio "
        "-dof 6 -init start.mat -inweight weight.nii" + ("" if start is None else " -nosearch")
    )
    first = np.eye(4) if start is None else start
    by_header = peer_matrix(np.eye(4), read_volume(Path("epi.nii")).grid, t1w.grid)
    for expected in (peer_matrix(first, epi.grid, t1w.grid), by_header):
        np.testing.assert_allclose(read_matrix("start.mat"), expected, atol=1e-4)


@pytest.mark.parametrize("dof", [6, 9])
def test_bbr_gets_a_mask_of_the_white_surface(dof):
    t1w = blob()
    voxels, faces, *_ = marching_cubes(t1w.data, 30)
    white_mm = apply_affine(RAS, voxels)
    cortex = Cortex(white_mm, 1.3 * white_mm - 0.3 * white_mm.mean(axis=0), faces)
    white = flirt.white_matter([cortex], t1w.grid)
    assert words(flirt.bbr_command(blob(LAS), t1w, white, MOVE, dof)) == (
        "flirt -in epi.nii -ref t1w.nii -out bbr.nii -omat bbr.mat -bbrtype global_abs -cost bbr "
        f"-dof {dof} -init start.mat -inweight weight.nii -schedule bbr.sch -wmseg white.nii"
    )
    np.testing.assert_array_equal(read_volume(Path("white.nii")).data, t1w.data > 30)
    assert Path("bbr.sch").read_text() == "bbr.sch"


@pytest.mark.parametrize(
    ("stem", "end"),
    [
        ("nitransforms/from-fsnative_to-bold_mode-image", ".fsl"),
        ("nitransforms/from-scanner_to-bold_mode-image", ".fsl"),
        ("nitransforms/from-scanner_to-fsnative_mode-image", ".fsl"),
        ("niworkflows/mri_coreg", "-lta_convert.mat"),
    ],
)
def test_published_flirt_matrices_are_read_and_written(public_data, stem, end):
    path = public_data("transforms") / f"{stem}.lta"
    ends = lta.FSLinearTransformArray.from_filename(path).xforms[0]
    source, target = (Grid(tuple(ends[e]["volume"]), ends[e].as_affine()) for e in ("src", "dst"))
    truth = read_transform(path, source=source, target=target)
    matrix = read_matrix(public_data("transforms") / f"{stem}{end}")
    corners = apply_affine(source.affine, np.argwhere(np.ones((2, 2, 2))) * source.shape)
    assert displacement_mm(flirt.to_transform(matrix, source, target, 6), truth, corners) < 0.001
    np.testing.assert_allclose(to_flirt(truth, source=source, target=target), matrix, atol=1e-3)


def test_only_nine_degrees_of_freedom_may_scale():
    grid, scaled = blob().grid, np.diag([1.02, 1, 1, 1])
    assert np.linalg.det(flirt.to_transform(scaled, grid, grid, 9)) == pytest.approx(1.02)
    with pytest.raises(ValueError, match="not rigid"):
        flirt.to_transform(scaled, grid, grid, 6)
