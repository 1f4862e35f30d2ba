"""Command lines, converters and bookkeeping. No FreeSurfer program runs in these tests."""

import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nitransforms.io.lta import FSLinearTransformArray
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from bids_stereo.core.cortex import CSF, GREY, WHITE, Cortex, Segmentation
from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.core.space import Grid, Volume, apply_affine
from bids_stereo.engines import programs
from bids_stereo.engines.freesurfer import COREG, bbregister, edits, package, recon
from bids_stereo.io.images import read_volume
from bids_stereo.io.surfaces import read_mesh, write_freesurfer_mesh
from bids_stereo.io.transforms import read_transform

CENTER_MM = np.array([7.0, -12.0, 20.0])


@pytest.fixture
def home(tmp_path, monkeypatch):
    folder = tmp_path / "home"
    folder.mkdir()
    (folder / "license.txt").write_text("text")
    (folder / "build-stamp.txt").write_text("freesurfer-linux-centos7_x86_64-7.1.0-20200511-81329")
    monkeypatch.setenv("FREESURFER_HOME", str(folder))
    monkeypatch.delenv("FS_LICENSE", raising=False)
    return folder


def tilted(shape, step_mm, flip=1):
    affine = np.eye(4)
    turn = Rotation.from_euler("xyz", [12, -7, 9], degrees=True).as_matrix()
    affine[:3, :3] = turn @ np.diag([flip * step_mm, step_mm, step_mm])
    affine[:3, 3] = CENTER_MM - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Grid(shape, affine)


def ball(center_mm=CENTER_MM):
    unit = np.random.default_rng(0).normal(size=(600, 3))
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    faces = ConvexHull(unit).simplices
    inward = np.linalg.det(unit[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    return Cortex(center_mm + 10 * unit, center_mm + 13 * unit, faces)


def segmentation(step_mm=0.9, flip=1):
    grid = tilted((40, 42, 44), step_mm, flip)
    radius_mm = np.linalg.norm(grid.points() - CENTER_MM, axis=1).reshape(grid.shape)
    labels = np.select([radius_mm < 10, radius_mm < 13, radius_mm < 15], [WHITE, GREY, CSF], 0)
    return Segmentation(
        Volume(np.array([10, 30, 70, 110], np.float32)[labels], grid.affine),
        (labels[..., None] == [CSF, GREY, WHITE]).astype(np.float32),
        (labels > 0).astype(np.uint8),
        radius_mm < 3,
        np.zeros(grid.shape, np.uint8),
    )


def write_mgz(path, values, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.MGHImage(values.astype(np.uint8), affine).to_filename(path)


def test_the_licence_is_found_where_freesurfer_looks(home, tmp_path, monkeypatch):
    assert package.version() == "7.1.0"
    (home / "license.txt").rename(home / ".license")
    assert package.licence() == home / ".license"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FS_LICENSE", "my licence")
    with pytest.raises(StereoError, match="Get a free one") as caught:
        package.FREESURFER.check()
    assert caught.value.problem.code == ExitCode.MISSING
    Path("my licence").write_text("text")
    assert package.environment()["FS_LICENSE"] == str(tmp_path / "my licence")
    monkeypatch.delenv("FREESURFER_HOME")
    with pytest.raises(StereoError, match="FREESURFER_HOME") as caught:
        package.FREESURFER.check()
    assert caught.value.problem.code == ExitCode.MISSING


def test_the_subject_folder_is_in_tkras(tmp_path):
    t1w, left, right = segmentation().t1w, ball(CENTER_MM - [1, 0, 0]), ball()
    left.pial_mm[:50] = left.white_mm[:50]
    bbregister.write_subject(tmp_path, t1w, bbregister.by_prefix([right, left]))
    root = tmp_path / "subject"
    orig = nib.load(root / "mri/orig.mgz")
    tk_to_world = orig.affine @ np.linalg.inv(orig.header.get_vox2ras_tkr())
    for prefix, cortex in (("lh", left), ("rh", right)):
        tk_mm, faces = nib.freesurfer.read_geometry(root / f"surf/{prefix}.white")
        assert np.abs(apply_affine(tk_to_world, tk_mm) - cortex.white_mm).max() < 1e-3
        assert np.array_equal(faces, cortex.faces)
        thickness_mm = nib.freesurfer.read_morph_data(root / f"surf/{prefix}.thickness")
        assert np.allclose(thickness_mm, cortex.thickness_mm)
    assert nib.freesurfer.read_label(root / "label/lh.cortex.label").tolist() == [*range(50, 600)]
    assert orig.dataobj[128, 128, 128] == 255


def test_a_real_surface_keeps_its_place_in_a_real_and_an_oblique_volume(public_data, tmp_path):
    folder = public_data("freesurfer-formats")
    points, faces = nib.freesurfer.read_geometry(folder / "fsleyes/lh.pial")
    oblique = nib.MGHImage(np.zeros((9, 10, 11), np.uint8), tilted((9, 10, 11), 0.7, -1).affine)
    for image in (nib.load(folder / "fsaverage/mri/aseg.mgz"), oblique):
        world_mm = apply_affine(
            image.affine @ np.linalg.inv(image.header.get_vox2ras_tkr()), points
        )
        write_freesurfer_mesh(
            tmp_path / "lh.pial", world_mm, faces, Grid(image.shape, image.affine)
        )
        assert np.abs(nib.freesurfer.read_geometry(tmp_path / "lh.pial")[0] - points).max() < 1e-3
        assert np.abs(read_mesh(tmp_path / "lh.pial")[0] - world_mm).max() < 1e-3


@pytest.mark.parametrize(
    ("white_is_bright", "hemispheres", "dof", "flags"),
    [
        (False, 2, 6, "--subsamp1 1 --bold --6"),
        (True, 1, 9, "--subsamp1 1 --lh-only --t1 --9"),
    ],
)
def test_bbregister_command(tmp_path, white_is_bright, hemispheres, dof, flags):
    t1w = segmentation().t1w
    epi = t1w if white_is_bright else t1w.like(200 - t1w.data)
    contrasts = bbregister.contrasts_percent(epi, [ball()])
    line = bbregister.command(tmp_path, Path("epi.nii"), hemispheres, contrasts, dof)
    assert line.cmdline == (
        f"bbregister {flags} --init-header --lta {tmp_path}/register.lta "
        f"--reg {tmp_path}/register.dat --mov epi.nii --s subject"
    )
    assert line.inputs.environ["SUBJECTS_DIR"] == str(tmp_path)


@pytest.mark.parametrize("kind", ["", "_type-ras2ras"])
def test_bbregisters_real_lta_agrees_with_its_itk_and_fsl_forms(public_data, kind):
    stem = public_data("transforms") / "nitransforms/from-fsnative_to-bold_mode-image"
    lta = Path(f"{stem}{kind}.lta")
    (transform,) = FSLinearTransformArray.from_string(lta.read_text()).xforms
    epi, orig = (
        Grid(tuple(transform[e]["volume"]), transform[e].as_affine()) for e in ("src", "dst")
    )
    assert epi.shape == (64, 64, 34)
    found = apply_affine(bbregister.read_result(lta, epi, orig, 9), epi.points()[::97])
    for suffix in (".tfm", ".fsl"):
        other = read_transform(stem.with_suffix(suffix), source=epi, target=orig)
        assert np.abs(found - apply_affine(other, epi.points()[::97])).max() < 1e-3


def test_bbregisters_result_is_composed_with_the_start(home, monkeypatch):
    t1w, start, change = segmentation().t1w, np.eye(4), np.eye(4)
    start[:3, :3] = Rotation.from_euler("z", 20, degrees=True).as_matrix()
    change[:3, 3] = 0.3, -0.2, 0.1

    def run(interface, variables):
        assert read_volume(Path(interface.inputs.source_file)).grid.matches(t1w.grid)
        np.savetxt(interface.inputs.out_lta_file, change)
        return programs.Finished("bbregister", "", None)

    monkeypatch.setattr(programs, "run", run)
    monkeypatch.setattr(bbregister, "_start", lambda *_: start)
    monkeypatch.setattr(bbregister, "read_result", lambda lta, *_: np.loadtxt(lta))
    epi = t1w.moved(np.linalg.inv(start))
    placed = COREG.coregister(epi, t1w, [ball()], start=start, dof=6)
    assert np.allclose(placed.epi_to_t1w, change @ start)
    with pytest.raises(StereoError, match="bbregister needs a white surface"):
        COREG.coregister(epi, t1w, [], start=None, dof=6)


def test_recon_all_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t1w, fine, plain = tmp_path / "t1w.nii", tilted((4, 4, 4), 0.7), tilted((4, 4, 4), 1.0)
    t1w.touch()
    end = f"-openmp 3 -subjid subject -sd {tmp_path}"
    assert recon.command(recon.STAGES[0], tmp_path, fine, 3, t1w).cmdline == (
        f"recon-all -autorecon1 -i {t1w} -noskullstrip -hires {end} -expert {tmp_path}/expert.opts"
    )
    assert Path("expert.opts").read_text() == "mris_inflate -n 50\n"
    for name in ("mri", "scripts"):
        (tmp_path / "subject" / name).mkdir(parents=True)
    shutil.copy("expert.opts", "subject/scripts/expert-options")
    skipped = "-noparcstats -noparcstats2 -noparcstats3 -nohyporelabel -nobalabels"
    later = ["-autorecon2-volonly -nofill", "-fill"]
    later += [f"-autorecon-hemi {hemi} {skipped}" for hemi in ("lh", "rh")]
    for stage, flags in zip(recon.STAGES[1:], later, strict=True):
        assert recon.command(stage, tmp_path, plain, 3).cmdline == f"recon-all {flags} {end}"
        line = recon.command(stage, tmp_path, fine, 3).cmdline
        assert line == f"recon-all {flags} -hires {end} -xopts-use"


def test_a_wide_image_is_cropped_about_the_brain_and_keeps_its_place():
    found = segmentation(step_mm=8.0)
    cropped = edits.cropped_t1w(found)
    assert cropped.grid.shape == (32, 32, 32)
    before, after = (image.grid.points(image.data > 10) for image in (found.t1w, cropped))
    assert len(before) and np.allclose(before, after)


def test_edits_reach_the_right_voxels_of_another_grid(tmp_path):
    found = segmentation(flip=-1)
    grid = Grid((48, 48, 48), bbregister.conformed(found.t1w.grid).affine)
    grid.affine[:3, 3] = CENTER_MM - grid.affine[:3, :3] @ [24, 24, 24]
    for x_mm, tissue in ((6, GREY), (-12, WHITE), (14, CSF)):
        near = np.linalg.norm(found.t1w.grid.points() - CENTER_MM - [x_mm, 0, 0], axis=1) < 1.5
        found.fixed[near.reshape(found.fixed.shape)] = tissue
    found.probabilities[found.interior] = 1, 0, 0
    wm, aseg = np.full(grid.shape, 110), np.full(grid.shape, 2)
    wm[24 + 6] = wm[24 + 12] = 0
    aseg[24, 24 + 11] = 12  # putamen
    for name, values in (("T1", np.full(grid.shape, 90)), ("wm", wm), ("aseg.presurf", aseg)):
        write_mgz(tmp_path / f"mri/{name}.mgz", values, grid.affine)
    edits.give_brain_mask(tmp_path, found)
    edits.give_white_matter(tmp_path, found)
    mask, edited = (read_volume(tmp_path / f"mri/{n}.mgz").data for n in ("brainmask", "wm"))
    assert [mask[24 - x_mm, 24, 24] for x_mm in (0, -14, 14, 18)] == [90, 90, 0, 0]
    expected = {0: 110, 4: 110, 6: 1, -6: 255, 11: 1, -12: 255}
    assert {x_mm: edited[24 - x_mm, 24, 24] for x_mm in expected} == expected
    assert edited[24, 24 + 11, 24] == 110


def test_a_stopped_reconstruction_resumes_from_its_last_whole_stage(home, tmp_path, monkeypatch):
    found, folder, cortex = segmentation(), tmp_path / "it's a $folder", ball()
    calls, plan = [], {"stop at": "rh", "shift_mm": 0.0}

    def run(interface, variables):
        subject, hemi = Path(interface.inputs.subjects_dir) / "subject", interface.inputs.hemi
        assert "$folder" not in interface.cmdline
        assert not (subject / "half written").exists()
        calls.append(interface.cmdline.split()[1])
        for name in ("T1", "wm", "aseg.presurf"):
            write_mgz(subject / f"mri/{name}.mgz", found.t1w.data, found.t1w.affine)
        (subject / "IsRunning.lh").touch()
        finished = programs.Finished("recon-all", "", None)
        if hemi == plan["stop at"]:
            (subject / "half written").touch()
            raise finished.failure("was killed")
        if hemi:
            for kind, points in (("white", cortex.white_mm), ("pial.T1", cortex.pial_mm)):
                path = subject / f"surf/{hemi}.{kind}"
                write_freesurfer_mesh(path, points + plan["shift_mm"], cortex.faces, found.t1w.grid)
            (subject / f"surf/{hemi}.pial").symlink_to(f"{hemi}.pial.T1")
        return finished

    monkeypatch.setattr(programs, "run", run)
    with pytest.raises(StereoError, match="was killed"):
        recon.recon_all(found, folder)
    plan.update({"stop at": None, "shift_mm": 4.0})
    with pytest.raises(StereoError, match="recon-all` gave an unusable result"):
        recon.recon_all(found, folder)
    plan["shift_mm"] = 0.0
    calls.clear()
    for _ in range(2):
        made = recon.recon_all(found, folder)
        assert calls == ["-autorecon-hemi"]
        assert all(np.abs(made[hemi].pial_mm - cortex.pial_mm).max() < 1e-3 for hemi in "LR")
    assert not list(folder.rglob("IsRunning*"))
    assert [path.name for path in folder.glob("*/*")] == ["rh"]
    calls.clear()
    recon.recon_all(replace(found, fixed=found.interior * np.uint8(WHITE)), folder)
    assert len(calls) == len(recon.STAGES)
