import numpy as np

from bids_stereo.core.apertures import Apertures
from bids_stereo.reports.figures.apertures import aperture_frames


def test_the_upper_right_is_drawn_there_with_its_time(draw):
    frames = np.zeros((16, 9, 40), np.float32)
    frames[11:, 6:, 28:] = 1
    drawn = draw(aperture_frames, Apertures(frames, (32, 18), 2, onset_s=1))
    first = drawn.figure.axes[0]
    assert (first.get_title(), first.get_xlim()) == ("57 s", (-16, 16))
    assert drawn.at(first, 11, 6).min() > 0.9
    assert max(drawn.at(first, -11, 6).max(), drawn.at(first, 11, -6).max()) < 0.1
    assert {"79 s", "Mean coverage"} <= set(drawn.texts)
