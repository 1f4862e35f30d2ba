"""Whatever is done to a good file, its reader gives a value or a StereoError."""

import re
import struct
from contextlib import suppress
from io import BytesIO

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from bids_stereo.core.errors import StereoError
from bids_stereo.io.plan.selection import read_filters, read_participants
from bids_stereo.io.plugin_file import read_plugin_file
from bids_stereo.io.recipes import read_recipe
from bids_stereo.io.results import read_results
from bids_stereo.io.surfaces import label_misfit_mm, read_mesh, write_freesurfer_mesh
from bids_stereo.io.text import read_json, read_numbers
from tests.io.oversized import GRID, apertures, events, labels, transform

MOVIE = np.arange(24).reshape(2, 3, 4) / 24
POINTS = np.random.default_rng(0).normal(size=(10, 3))
PIECES = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"',;|.-=[]{}#\\:*&!\xff\x7f"),
    *(b"", b"0", b"-1", b"n/a", b"nan", b"inf", b"1e308", b"-1e308", b"9" * 30, b"true", b"null"),
    *(b"[]", b"{}", b'""', b"\xff\xfe", b"\x7f\xff\xff\xff", b"2020-13-45", "\u2212²".encode()),
]
EDITS = st.lists(
    st.tuples(st.integers(0, 999), st.booleans(), st.sampled_from(PIECES) | st.binary(max_size=4)),
    min_size=1,
    max_size=3,
)
RECIPE = """[glm]\nhrf = "spm"\ncontrasts = { a = { b = 1 } }\n[trials]\nwindow_s = [4, 8]
[[events]]\nfiles = "*"\nonsets_s = [1]\ndurations_s = [2]\ntrial_types = ["a"]
[[stimulus]]\nfiles = "*"\n[[stimulus.ring]]\nonset_s = 0\ncycle_s = 9\ncycles = 1\nwidth_deg = 1
direction = "expanding"\n"""
ITK = """#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_float_3_3
Parameters: 1 0 0 0 1 0 0 0 1 2 3 4\nFixedParameters: 0 0 0\n"""


def saved(save):
    stream = BytesIO()
    save(stream)
    return stream.getvalue()


def label_and_fit(path):
    labels(path)
    label_misfit_mm(path, POINTS)


def png_frame(path):
    """One frame alone is refused as unchanging, but only after it was decoded."""
    with pytest.raises(StereoError) as caught:
        apertures(path)
    if "is the same" not in str(caught.value):
        raise caught.value


def mesh(path):
    write_freesurfer_mesh(path, POINTS[:3], np.array([[0, 1, 2]]), GRID)
    return path.read_bytes()


SAMPLES = {
    "numbers.tsv": (read_numbers, "x\ty\n1\t2.5\n-3\tn/a\n"),
    "events.tsv": (events, "onset\tduration\ttrial_type\n0\t1\ta\n8.5\t0\t-3\n20\t2\tn/a\n"),
    "results.tsv": (read_results, "analysis\tmeasure\tvalue\tn\nglm\tmean\t1.5\t3\n"),
    "participants.tsv": (read_participants, "participant_id\tage\nsub-01\t20\n"),
    "sidecar.json": (read_json, '{"a": 1, "b": [0.5, {"c": "d"}]}'),
    "filter.json": (read_filters, '{"bold": {"run": [1, 2], "task": "a"}}'),
    "recipe.toml": (read_recipe, RECIPE),
    "plugin.yml": (read_plugin_file, "plugin: Linear\nplugin_args:\n  n_procs: 2\n"),
    "itk.txt": (transform, ITK),
    "flirt.mat": (transform, "1 0 0 2\n0 1 0 3\n0 0 1 4\n0 0 0 1\n"),
    "a.label": (label_and_fit, "#\n4\n0 1 0 0 0\n1 0 1 0 0\n2 0 0 1 0\n3 1 1 1 0\n"),
    "a.patch.3d": (labels, struct.pack(">iii3fi3f", -1, 2, 1, 0, 0, 0, -2, 1, 1, 0)),
    "lh.white": (read_mesh, mesh),
    "a.npy": (apertures, saved(lambda stream: np.save(stream, MOVIE))),
    "a.npz": (apertures, saved(lambda stream: np.savez_compressed(stream, a=MOVIE))),
    "a.nii": (apertures, nib.Nifti1Image(MOVIE, None).to_bytes()),
    "a.png": (png_frame, saved(lambda stream: Image.new("L", (3, 2), 9).save(stream, "PNG"))),
}


def edited(content, edits):
    """Each edit replaces a word, or overwrites bytes."""
    for place, whole_word, piece in edits:
        words = list(re.finditer(rb'"[^"]*"|[\w.-]+', content))
        start = place % max(len(content), 1)
        span = start, start + (len(piece) or len(content))
        start, end = words[place % len(words)].span() if whole_word and words else span
        content = content[:start] + piece + content[end:]
    return content


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SAMPLES)
def test_only_our_own_error_comes_out(tmp_path, name):
    (read, content), path = SAMPLES[name], tmp_path / name
    content = content(path) if callable(content) else content
    content = content.encode() if isinstance(content, str) else content
    path.write_bytes(content)
    read(path)

    @settings(max_examples=100)
    @given(EDITS)
    def damaged(edits):
        path.write_bytes(edited(content, edits))
        with suppress(StereoError):
            read(path)

    damaged()
