import numpy as np
import pytest

from bids_stereo.analysis.energy import population as model
from bids_stereo.analysis.energy import stimuli
from bids_stereo.analysis.energy.experiment import run_experiment
from bids_stereo.analysis.energy.options import EnergyOptions


@pytest.fixture(scope="module")
def outcome():
    return run_experiment(EnergyOptions(frames=200, sizes=2, size_range_deg=(0.2, 1.0)))


def test_dots_with_fixed_tuning_give_the_closed_form(outcome):
    expected = np.sqrt(np.array([0.2, 1.0]) ** 2 / 2 + 0.1**2)
    assert np.abs(outcome.sigma_deg[:, :2, 1:] / expected[:, None, None] - 1).max() < 0.05


def test_varied_tuning_widens_the_checkerboard_field_by_half_its_spread(outcome):
    expected = np.sqrt(0.2**2 / 2 + 0.1**2 + 0.125**2)
    assert outcome.sigma_deg[0, 2, 0] == pytest.approx(expected, rel=0.05)


def test_units_that_the_bar_does_not_drive_get_no_size(outcome):
    assert np.isnan(outcome.sigma_deg[0, 2, 1])


def unit_by_unit(patch, units, stimulus, left, right):
    """The paper's equations: 2D Gabors, four phases, half-squaring. Images are (n, y, x)."""
    energy = 0.0
    for x, frequency, error in zip(
        units.x_deg, units.frequency_cpd, units.mistuning_deg, strict=True
    ):
        half = (stimuli.DISPARITY_DEG[stimulus] + error) / 2
        for y in model.HEIGHTS_DEG:
            for phase in np.arange(4) * np.pi / 2:
                drive = 0.0
                for image, centre in ((left, x - half), (right, x + half)):
                    dx, dy = patch.x_deg - centre, (patch.y_deg[:, None] - y) / 1.5
                    envelope = np.exp(-(dx**2 + dy**2) / (2 * units.size_deg**2))
                    gabor = envelope * np.sin(2 * np.pi * frequency * dx + phase)
                    drive = drive + np.tensordot(image, gabor)
                energy += np.mean(np.maximum(drive, 0) ** 2)
    return energy / len(units.x_deg) / len(model.HEIGHTS_DEG)


@pytest.mark.parametrize("stimulus", stimuli.STIMULI)
def test_moments_equal_filtering_every_image(stimulus):
    rng = np.random.default_rng(0)
    patch = stimuli.Patch(0.05, 30, 40)
    units = model.draw_population(0.3, model.MANIPULATIONS[2], 3, "period", rng)
    frames = [stimuli.draw_layers(patch, rng) | stimuli.fixed_layers(patch) for _ in range(2)]
    bar = np.abs(patch.x_deg - 0.1) < 0.2
    pairs = []
    for layers in frames:
        for shift in range(patch.columns):
            for sign in (1, -1):
                moved = {name: np.roll(image, shift, axis=1) for name, image in layers.items()}
                moved |= {name: sign * moved[name] for name in ("checks", "white dots")}
                pairs.append(stimuli.stereogram(patch, stimulus, moved, bar))
    expected = unit_by_unit(patch, units, stimulus, *np.swapaxes(pairs, 0, 1))
    moments = model.second_moments(patch, stimulus, model.vertical_spectra(patch, 0.3, frames))
    found = model.mean_response(patch, units, stimulus, moments, bar[None])
    assert found == pytest.approx([expected], rel=1e-5)


def test_the_disparity_bar_is_only_a_match_between_the_eyes():
    patch = stimuli.Patch(0.05, 400, 200)
    layers = stimuli.draw_layers(patch, np.random.default_rng(0))
    bar = np.abs(patch.x_deg) < 1
    left, right = stimuli.stereogram(patch, "disparity", layers, bar)
    left, right = np.roll(left, 2, axis=1), np.roll(right, -2, axis=1)
    assert np.array_equal(left[:, bar], right[:, bar])
    assert abs(np.corrcoef(left[:, ~bar].ravel(), right[:, ~bar].ravel())[0, 1]) < 0.06
    assert np.abs(right).mean() == pytest.approx(0.4, abs=0.02)


def test_a_bar_of_unmatched_dots_raises_no_response():
    rng = np.random.default_rng(0)
    patch = stimuli.Patch.around(0.8)
    units = model.draw_population(0.8, "size", 50, "cycles", rng)
    frames = (stimuli.draw_layers(patch, rng) for _ in range(200))
    spectra = model.vertical_spectra(patch, 0.8, frames)
    bars = stimuli.sweep(patch, 0.8, 1.6, 21)

    def rise(shown):
        moments = model.second_moments(patch, "disparity", shown)
        energy = model.mean_response(patch, units, "disparity", moments, bars)
        return energy[10] / energy[0] - 1

    assert rise(spectra) > 0.6
    assert abs(rise(spectra | {"displaced dots": spectra["displaced dots"][::-1]})) < 0.1
