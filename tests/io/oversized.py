"""Inputs just past each limit, or far past it, and the readers that must refuse them."""

import gzip
import struct
import zipfile
from functools import partial
from io import BytesIO

import h5py
import nibabel as nib
import numpy as np

from bids_stereo.core.space import Grid
from bids_stereo.io import limits
from bids_stereo.io.apertures import AperturePlan, read_apertures
from bids_stereo.io.atlases import read_atlas
from bids_stereo.io.events import read_events
from bids_stereo.io.plan.model import AtlasPlan, SurfaceLabels
from bids_stereo.io.plugin_file import read_plugin_file
from bids_stereo.io.recipes import read_recipe
from bids_stereo.io.surfaces import read_labels, read_mesh
from bids_stereo.io.text import read_json
from bids_stereo.io.transforms import read_transform

GRID = Grid((4, 4, 4), np.eye(4))
HEADER = "onset\tduration\ttrial_type\n"
events = partial(read_events, run_s=300)
transform = partial(read_transform, source=GRID, target=GRID)


def labels(path):
    return read_labels(SurfaceLabels("L", path, "V1"), 10)


def apertures(path):
    axes = ("time", "down", "right") if path.suffix == ".png" else ("right", "up", "time")
    return read_apertures(AperturePlan((path,), (10, 10), 1, axes=axes))


def atlas(path):
    return read_atlas(AtlasPlan(files={"L": path}, wang2015=True), "L")


def text(*parts):
    """Each part is a text, or a text and how often it stands."""
    repeats = [(part, 1) if isinstance(part, str) else part for part in parts]
    return lambda path: path.write_text("".join(part * count for part, count in repeats))


def binary(content):
    return lambda path: path.write_bytes(content)


def huge(path):
    with path.open("wb") as stream:
        stream.truncate(3 << 30)


def npy_header(*shape):
    stream = BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


def npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.npy", npy_header(1000, 1000, 1000))


def nifti(path):
    header = nib.Nifti1Header()
    header.set_data_shape((8000, 8000, 1, 8000))
    header.set_data_offset(352)
    path.write_bytes(gzip.compress(header.binaryblock + bytes(1000)))


def mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("images", (1000, 1000, 1000), float, chunks=True)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def conditions(path):
    rows = (f"{n / 10}\t1\tc{n}\n" for n in range(limits.CONDITIONS + 1))
    path.write_text(HEADER + "".join(rows))


def inflating(path):
    path.write_bytes(gzip.compress(bytes(1 << 20)) * 4000)


def regions(path):
    keys = nib.gifti.GiftiDataArray(np.arange(limits.REGIONS + 2, dtype=np.int32))
    nib.GiftiImage(darrays=[keys]).to_filename(path)


PNG = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + struct.pack(">2i", 50_000, 50_000)
MESH = b"\xff\xff\xfe\n\n" + struct.pack(">2i", 500_000_000, 1)
GIFTI = '<GIFTI><DataArray Dim0="900000000" Dim1="3"/></GIFTI>'

# A file's name: how to write it, its reader, and words of the refusal.
CASES = {
    "huge.tsv": (huge, events, "limit for text"),
    "lines.tsv": (text(("\r", limits.LINES + 1)), events, "lines; the limit"),
    "rows.tsv": (text(HEADER, ("0\t0\ta\n", limits.TABLE_ROWS + 1)), events, "rows; the limit"),
    "cells.tsv": (text(HEADER, ("\t0", limits.TABLE_CELLS)), events, "cells or more; the limit"),
    "events.tsv": (text(HEADER, ("0\t0\ta\n", limits.EVENTS + 1)), events, "events; the limit"),
    "conditions.tsv": (conditions, events, "trial_type; the limit"),
    "huge.json": (huge, read_json, "limit for JSON"),
    "many.json": (text("[", ("0,", limits.JSON_VALUES + 1)), read_json, "brackets; the limit"),
    "deep.json": (text(('{"a":', 65), "1", ("}", 65)), read_json, "64 levels"),
    "long.json": (text('{"a":', ("9", 400), "}"), read_json, "too long a number"),
    "huge.toml": (huge, read_recipe, "limit for a recipe"),
    "deep.toml": (text("a=", ("[", 100_000)), read_recipe, "64 levels"),
    "dotted.toml": (text(("a.", 400_000), "a=1"), read_recipe, "64 levels"),
    "long.toml": (text("format=", ("9", 5000)), read_recipe, "not valid TOML"),
    "huge.yml": (huge, read_plugin_file, "limit for a plugin"),
    "deep.yml": (text(("[", 50_000)), read_plugin_file, "nesting or more; the limit"),
    "alias.yml": (text("a: &a [1]\nb: [*a, *a]"), read_plugin_file, "alias"),
    "huge.txt": (huge, transform, "limit for a transform"),
    "frames.npy": (binary(npy_header(9, 9, 20_001)), apertures, "frames; the limit"),
    "wide.npy": (binary(npy_header(8193, 9, 9)), apertures, "side; the limit"),
    "whole.npz": (npz, apertures, "read whole"),
    "whole.mat": (mat73, apertures, "read whole"),
    "long.nii.gz": (nifti, apertures, "limit for apertures"),
    "wide.png": (binary(PNG), apertures, "side; the limit"),
    "huge.white": (huge, read_mesh, "limit for a mesh"),
    "many.white": (binary(MESH), read_mesh, "vertices in its header; the limit"),
    "many.surf.gii": (text(GIFTI), read_mesh, "values in its header; the limit"),
    "table.annot": (binary(struct.pack(">6i", 1, 0, 0, 1, -2, 2**30)), labels, "damaged"),
    "many.label.gii": (regions, labels, "regions; the limit"),
    "huge.label": (huge, labels, "limit for text"),
    "huge.patch.3d": (huge, labels, "limit for a mesh"),
    "atlas.mgz": (inflating, atlas, "limit for an atlas"),
}
