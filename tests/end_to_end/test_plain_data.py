"""Small data sets with no anatomy, made here without the simulator."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift
from scipy.stats import gamma

from tests.end_to_end.command import image, new_dataset, results, run, table

AFFINE = np.diag([2.0, 2, 2, 1])
ONSETS = np.arange(10, 130, 20)


def write_run(bids, name, data, order=None):
    func = bids / "sub-01" / "func"
    func.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(data.astype(np.float32), AFFINE).to_filename(func / f"{name}_bold.nii.gz")
    (func / f"{name}_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    if order is not None:
        rows = "".join(f"{onset}\t10\t{kind}\n" for onset, kind in zip(ONSETS, order, strict=True))
        (func / f"{name}_events.tsv").write_text("onset\tduration\ttrial_type\n" + rows)


def test_dim_tissue_in_a_mostly_empty_box_is_analysed_in_percent(tmp_path):
    bids, rng = new_dataset(tmp_path / "raw"), np.random.default_rng(0)
    base, region = np.zeros((16, 16, 8)), np.zeros((16, 16, 8), np.uint8)
    base[2:8, 4:12, 1:7], base[8:12, 4:12, 1:7], region[8:12, 4:12, 1:7] = 1000, 150, 1
    for number in (1, 2, 3, 4):
        order, response = rng.permutation(list("aaabbb")), np.zeros(75)
        for onset in ONSETS[order == "a"]:
            since_s = 2 * np.arange(75) - onset
            for shape, weight in ((6, 1.2), (16, -0.2)):  # a double gamma that settles at 1
                response += (
                    0.03 * weight * (gamma.cdf(since_s, shape) - gamma.cdf(since_s - 10, shape))
                )
        data = base[..., None] * (1 + region[..., None] * response)
        write_run(bids, f"sub-01_task-x_run-{number}", data + rng.normal(0, 2, data.shape), order)
    manual = bids / "derivatives/manual/sub-01"
    manual.mkdir(parents=True)
    nib.Nifti1Image(region, AFFINE).to_filename(manual / "sub-01_label-dim_mask.nii")
    nib.Nifti1Image(region, AFFINE + np.eye(4, k=3) * 99).to_filename(manual / "label-far_mask.nii")

    said = run(bids, tmp_path / "out", "participant", "--preprocessed").stderr
    assert "far (label-far_mask.nii) misses this slab" in said
    effect = image(tmp_path / "out", "*_contrast-a_stat-effect_statmap.nii.gz").get_fdata()
    assert effect[region > 0].mean() == pytest.approx(3, rel=0.1)
    rows = results(tmp_path / "out")
    assert rows.query("measure == 'accuracy' and roi == 'dim'").value.item() > 0.9
    assert rows.query("measure == 'tsnr'").value.min() > 50


def test_tasks_run_apart_share_one_grid_and_keep_each_others_outputs(tmp_path):
    bids, out, rng = new_dataset(tmp_path / "raw"), tmp_path / "out", np.random.default_rng(0)
    ball = np.linalg.norm(np.indices((32, 32, 24)).T - [16, 16, 12], axis=-1).T < 10
    head = gaussian_filter(
        ball * (1000 + 2000 * gaussian_filter(rng.normal(size=ball.shape), 1.5)), 0.6
    )
    for task, voxels in (("a", 0), ("b", 1.5)):
        moved = shift(head, (voxels, 0, 0))[..., None]
        write_run(bids, f"sub-01_task-{task}", moved + rng.normal(0, 5, (*ball.shape, 6)))
    for task in "ba":
        run(bids, out, "participant", "--task-id", task)
    a, b = (image(out, f"*task-{task}_desc-mean_boldref.nii.gz").get_fdata() for task in "ab")
    assert np.corrcoef(a[ball], b[ball])[0, 1] > 0.99
    assert len(table(out / "plan.tsv")) == 2
    assert set(results(out).task) == {"a", "b"}
