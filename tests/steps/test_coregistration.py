"""The registration to the anatomy, on a simulated head whose place is known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from bids_stereo.core.errors import StereoError
from bids_stereo.core.recipe import Coregistration
from bids_stereo.io.images import write_image
from bids_stereo.io.sections import read_section
from bids_stereo.io.surfaces import write_mesh
from bids_stereo.io.transforms import write_itk
from bids_stereo.preproc.resample import sample
from bids_stereo.steps import coregistration
from bids_stereo.steps.products import Hemisphere
from bids_stereo.steps.workspace import Workspace, staged_files
from tests.preproc.simulated_epi import pose, simulated

# Too great a turn for any search.
LOST = pose(40, -30, 20, 100, 0, 60)


@pytest.fixture(scope="module")
def head():
    return simulated()


@pytest.fixture(scope="module")
def anatomy(head, tmp_path_factory):
    folder = tmp_path_factory.mktemp("anatomy")
    surfaces = {
        hemi: Hemisphere(
            write_mesh(folder / f"{hemi}w.surf.gii", cortex.white_mm, cortex.faces, hemi, "white"),
            write_mesh(folder / f"{hemi}p.surf.gii", cortex.pial_mm, cortex.faces, hemi, "pial"),
        )
        for hemi, cortex in zip("LR", head.cortices, strict=True)
    }
    return {"t1w": write_image(folder / "t1w.nii", head.t1w), "surfaces": surfaces}


@pytest.fixture
def run(head, anatomy, tmp_path, monkeypatch):
    draw = coregistration._figures

    def step(head=head, figures=False, **given):
        monkeypatch.setattr(coregistration, "_figures", draw if figures else lambda *_: ())
        work = Workspace(tmp_path / "work", tmp_path)
        image = write_image(tmp_path / "epi.nii", head.epi)
        arguments = {"uncorrected": None, "engine": "builtin", **anatomy, **given}
        result = coregistration.register_to_anatomy(
            work, entities={"sub": "01"}, image=image, **arguments
        )
        files = staged_files(work.root)
        section = read_section(next(p for name, p in files.items() if name.endswith(".json")))
        return SimpleNamespace(
            **vars(result),
            off_mm=head.off_mm(result.image_to_target),
            section=section,
            summary=" ".join(section.summary),
            files=files,
        )

    return step


def test_a_good_fit_is_told_and_drawn_without_a_warning(head, run):
    done = run(figures=True)
    assert done.off_mm < 0.1
    assert not done.section.warnings
    moved_mm = float(done.summary.split("moved ")[1].split()[0])
    assert moved_mm == pytest.approx(head.off_mm(np.eye(4)), rel=0.1)
    assert "Greve" in done.section.references[0]
    contours = done.section.figures[0]
    assert "white and pial" in contours.caption
    assert done.files[contours.before].read_bytes() != done.files[contours.file].read_bytes()


def test_without_surfaces_or_boundaries_only_intensity_is_used_and_cited(run):
    bare, unwanted = run(surfaces={}), run(settings=Coregistration(boundaries=False))
    assert "no surfaces" in bare.summary
    assert np.array_equal(bare.image_to_target, unwanted.image_to_target)
    assert bare.off_mm < 0.2
    assert not bare.section.warnings + bare.section.references + unwanted.section.references


def test_nine_degrees_of_freedom_report_their_scales(run):
    done = run(settings=Coregistration(dof=9))
    assert "were scaled by" in done.summary
    assert done.off_mm < 0.2


def test_a_hand_made_start_rescues_a_lost_slab(head, run, tmp_path):
    lost = head.moved(LOST)
    rough = pose(1, -2, 1, 2, 0, -2) @ np.diag([1.03, 1, 0.98, 1]) @ lost.truth
    done = run(lost, manual=write_itk(tmp_path / "xfm.txt", np.linalg.inv(rough)))
    assert done.off_mm < 0.1
    assert "hand-made" in done.summary
    assert not done.section.warnings


@pytest.mark.parametrize(
    ("name", "lock", "shift_mm"), [("a_desc-locked_xfm.txt", False, 3), ("a_xfm.txt", True, 0.3)]
)
def test_a_locked_transform_is_kept_and_judged(head, run, tmp_path, name, lock, shift_mm):
    locked = pose(0, shift_mm, 0, 0, 0, 0) @ head.truth
    manual = write_itk(tmp_path / name, np.linalg.inv(locked))
    done = run(manual=manual, settings=Coregistration(lock=lock))
    assert np.allclose(done.image_to_target, locked, atol=1e-4)
    assert done.error_mm == pytest.approx(shift_mm, abs=0.1)
    assert bool(done.section.warnings) == (shift_mm > 1)


def test_a_damaged_transform_is_refused(run, tmp_path):
    (tmp_path / "xfm.txt").write_text("1 2 3")
    with pytest.raises(StereoError, match="damaged"):
        run(manual=tmp_path / "xfm.txt")


def test_a_whole_brain_series_bridges_a_thin_slab_after_the_head_moved(head, run, tmp_path):
    whole = head.moved(pose(50, -60, 30, 0, 0, 0))
    series = whole.epi.like(whole.epi.data[..., None] * [3, 1, 1])
    thin = replace(whole, epi=whole.epi.like(whole.epi.data[:, :, :8])).moved(
        pose(1, 1, 0, 0, 0, 1)
    )
    done = run(thin, bridge=write_image(tmp_path / "bridge.nii", series, tr_s=2.0))
    assert "slab's place in the whole-brain EPI" in done.summary
    assert float(done.summary.split("It ended ")[1].split()[0]) < 0.3
    assert done.off_mm < 0.2


def test_an_empty_bridge_is_named_and_left_out(head, run, tmp_path):
    done = run(
        bridge=write_image(tmp_path / "bridge.nii", head.epi.like(0 * head.epi.data)), surfaces={}
    )
    assert "bridge.nii was not used" in done.summary
    assert done.off_mm < 0.2


def test_a_correction_that_harms_gives_a_warning(head, run, tmp_path):
    points = head.epi.grid.points()
    points[:, 1] += 0.8 * np.sin(points[:, 0] / 6)
    bent = head.epi.like(sample(head.epi, points, "lanczos").reshape(head.epi.grid.shape))
    straight = write_image(tmp_path / "a.nii", head.epi)
    harmed = run(replace(head, epi=bent), uncorrected=straight, surfaces={})
    assert "polarities may be swapped" in harmed.section.warnings[-1]
    assert not run(uncorrected=write_image(tmp_path / "b.nii", bent), surfaces={}).section.warnings
