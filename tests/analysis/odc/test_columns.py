import numpy as np
import pytest
from scipy.spatial import Delaunay
from skimage.filters import gabor as peer_gabor

from bids_stereo.analysis.odc import columns, gabor
from bids_stereo.analysis.odc.folds import eye_swaps
from bids_stereo.analysis.odc.raster import make_raster
from bids_stereo.analysis.odc.spectrum import Lack, judge
from bids_stereo.core.cortex import Patch
from bids_stereo.core.errors import Unworkable

BANK = gabor.Bank(np.geomspace(1, 10, 30), 8)


def square(side_mm=20.0, spacing_mm=0.6, hole_mm=0.0):
    line = np.arange(0, side_mm, spacing_mm)
    xy = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    faces = Delaunay(xy).simplices
    kept = np.linalg.norm(xy - side_mm / 2, axis=1) >= hole_mm
    xy = xy + np.random.default_rng(0).uniform(-0.2, 0.2, xy.shape) * spacing_mm
    patch = Patch(np.arange(len(xy)), faces, xy)
    return columns.make_sheet(patch, kept, BANK), xy


def wave(xy, mm, degrees=30):
    """Stripes that run at ``degrees``."""
    turn = np.radians(degrees)
    return np.sin(2 * np.pi * (xy @ [-np.sin(turn), np.cos(turn)]) / mm)


def layer_of(sheet, difference, common=0.0, runs=8, noise=1.0, seed=0):
    effects = np.stack([common + difference / 2, common - difference / 2])
    jitter = np.random.default_rng(seed).normal(0, noise / 2**0.5, (runs, *effects.shape))
    return columns.measure_layer(sheet, effects + jitter, np.ones(len(difference)))


def judged(layer):
    return judge(layer.spectrum, eye_swaps(len(layer.z), 1000, np.random.default_rng(0)))


def test_raster_is_exact_for_a_plane_and_leaves_holes_empty():
    sheet, xy = square(hole_mm=4)
    raster = make_raster(sheet.patch, 0.35)
    (image,) = raster.images((xy @ [2, -3])[None])
    y, x = np.indices(image.shape) * 0.35 + raster.origin_mm[::-1, None, None]
    known, radius = np.isfinite(image), np.hypot(x - 10, y - 10)
    assert np.allclose(image[known], (2 * x - 3 * y)[known], atol=1e-4)
    assert not known[radius < 3.5].any() and known[(radius > 5) & (radius < 9)].all()


@pytest.mark.parametrize("step", [1, 4])
def test_responses_are_those_of_scikit_image(step):
    image = np.random.default_rng(0).normal(size=(37, 46))
    bank = gabor.Bank(np.array([1.5, 3.0]), 3)
    for mm, ours in zip((1.5, 3), gabor.responses(image[None], 0.35, bank, step), strict=True):
        for turn, own in zip(bank.directions, ours, strict=True):
            theirs = np.hypot(*peer_gabor(image, 0.35 / mm, turn, n_stds=5, mode="constant"))
            assert np.abs(np.abs(own[0]) - theirs[::step, ::step]).max() < 0.01 * theirs.max()


@pytest.mark.parametrize("mm", [1.5, 3, 6])
def test_a_wave_gives_the_closed_form_at_equal_gain(mm):
    xy = np.moveaxis(np.indices((300, 300))[::-1], 0, -1) * 0.35
    bank = gabor.Bank(mm * np.array([0.8, 1, 1.25]), 16)
    taper = np.outer(*[np.hanning(300)] * 2)
    products = gabor.cross_power((2 * wave(xy, mm) * taper)[None], 0.35, bank)[..., 0, 0]
    plain, cosine, sine = products / (np.sum(taper**2) * 0.35**2)
    ratio = bank.wavelengths_mm / mm
    expected = 2 * np.exp(-(((ratio - 1) / gabor.SPREAD) ** 2)) / np.sqrt(ratio)
    assert plain == pytest.approx(expected, rel=0.03)
    assert complex(cosine[1], sine[1]) / plain[1] == pytest.approx(
        gabor.SHARPNESS * np.exp(2j * np.radians(30)), abs=0.01
    )


@pytest.mark.parametrize("side_mm", [12, 24])
@pytest.mark.parametrize("mm", [2, 3, 4])
def test_wavelength_and_orientation_survive_nearest_voxels(mm, side_mm):
    sheet, xy = square(side_mm)
    found = judged(layer_of(sheet, wave(np.rint(xy / 0.7) * 0.7, mm)))
    assert found.wavelength_mm.value == pytest.approx(mm, rel=0.1)
    assert found.wavelength_mm.low < found.wavelength_mm.value < found.wavelength_mm.high
    assert found.orientation_deg.value == pytest.approx(30, abs=6)
    assert found.strength.value > 0.7 and found.band_power.p < 0.01


def test_columns_outside_the_band_have_a_wavelength_and_a_plaid_no_orientation():
    sheet, xy = square(30)
    found = judged(layer_of(sheet, wave(xy, 7) + wave(xy, 7, 120)))
    assert found.wavelength_mm.value == pytest.approx(7, rel=0.1)
    assert found.strength.value < 0.2


def test_a_blind_spot_does_not_hide_weak_columns():
    sheet, xy = square()
    spot = np.linalg.norm(xy - 10, axis=1) < 3
    found = judged(layer_of(sheet, np.where(spot, 1, 0.2 * wave(xy, 2.5)), noise=0.2))
    assert found.power.argmax() > np.searchsorted(found.wavelengths_mm, 5)
    assert found.wavelength_mm.value == pytest.approx(2.5, rel=0.1)


def test_a_peak_beyond_the_bank_is_no_wavelength():
    sheet, xy = square(30)
    assert judged(layer_of(sheet, 3 * wave(xy, 14))).wavelength_mm is Lack.PEAK


@pytest.mark.parametrize("runs", [2, 4, 7])
def test_noise_has_no_wavelength_but_columns_do(runs):
    sheet, xy = square(14)
    found = [judged(layer_of(sheet, 0 * xy[:, 0], runs=runs, seed=seed)) for seed in range(20)]
    assert sum(own.wavelength_mm is not Lack.POWER for own in found) <= (3 if runs > 5 else 0)
    real = judged(layer_of(sheet, 2 * wave(xy, 3), runs=runs))
    assert real.wavelength_mm.value == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("share", [0, 0.5])
def test_eye_bias_is_no_signal_at_edges_holes_or_veins(share):
    sheet, xy = square(hole_mm=3)
    common = 10 + 4 * wave(xy, 3)
    found = judged(layer_of(sheet, 5 * (share == 0) + share * common, common))
    assert found.wavelength_mm is Lack.POWER and abs(found.band_power.value) < 0.01


def test_columns_in_one_eye_alone_are_not_taken_for_bias():
    sheet, xy = square()
    found = judged(layer_of(sheet, 2 * wave(xy, 3), 5 + wave(xy, 3)))
    assert found.band_power.value == pytest.approx(
        judged(layer_of(sheet, 2 * wave(xy, 3))).band_power.value, rel=0.1
    )


def test_the_papers_method_finds_a_wavelength_in_noise_too():
    sheet, xy = square()
    maps = columns.paper_maps(layer_of(sheet, wave(xy, 4), runs=5).z, np.random.default_rng(0))
    data, noise = BANK.wavelengths_mm[columns.paper_counts(sheet, maps).argmax(axis=1)]
    assert data == pytest.approx(4, rel=0.1) and 1.2 < noise < 3


def test_local_maps_follow_the_pattern_and_are_empty_without_it():
    sheet, xy = square(36)
    pattern = np.select([xy[:, 0] < 12, xy[:, 0] < 24], [wave(xy, 2.5), wave(xy, 4, 120)])
    local = columns.local_maps(sheet, layer_of(sheet, pattern).pattern, BANK.wavelengths_mm)
    x_mm = np.arange(local.measured.shape[1]) * local.pixel_mm
    for centre, mm, degrees in ((6, 2.5, 30), (18, 4, 120)):
        near = np.abs(x_mm - centre) < 3
        assert np.nanmedian(local.wavelength_mm[:, near]) == pytest.approx(mm, rel=0.1)
        assert np.nanmedian(local.orientation_deg[:, near]) == pytest.approx(degrees, abs=6)
    assert np.isfinite(local.wavelength_mm[:, x_mm > 29]).mean() < 0.03


def test_patches_that_hold_no_wavelength_are_refused():
    with pytest.raises(Unworkable, match="too sparse"):
        square(40, 6)
    sheet, xy = square(2.5)
    with pytest.raises(Unworkable, match="too small"):
        layer_of(sheet, xy[:, 0])
