"""A builder of tiny BIDS data sets."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_stereo.core.recipe import Recipe
from bids_stereo.io.names import parse_entities
from bids_stereo.io.plan.build import make_plan
from bids_stereo.io.plan.model import Selection

SHAPE = (6, 6, 4)
AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])
EPI = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04}
EVENTS = "onset\tduration\ttrial_type\n0\t4\tnear\n8\t4\tfar\n"


def write_nifti(path, shape=SHAPE, affine=AFFINE, step=0.0):
    data = np.random.default_rng(0).integers(100, 200, shape, dtype=np.int16)
    image = nib.Nifti1Image(data, affine)
    image.header["pixdim"][4] = step
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def glm_if_events(runs):
    return [replace(run, analyses=("glm",) if run.events else ()) for run in runs]


class Dataset:
    """Images are named by their stem, such as "sub-01_task-a_bold", and put in the right folder.

    Keyword arguments in CamelCase go to the sidecar; None leaves a default key out.
    """

    def __init__(self, root):
        self.root = Path(root)
        self.json("dataset_description.json", {"Name": "tiny", "BIDSVersion": "1.10.0"})

    def text(self, relative, content):
        path = self.root / relative
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def json(self, relative, value):
        return self.text(relative, json.dumps(value))

    def image(self, datatype, name, shape=SHAPE, affine=AFFINE, step=0.0, **sidecar):
        entities = parse_entities(name)
        folder = Path(*(f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities))
        if sidecar := {key: value for key, value in sidecar.items() if value is not None}:
            self.json(folder / datatype / f"{name}.json", sidecar)
        return write_nifti(self.root / folder / datatype / f"{name}.nii.gz", shape, affine, step)

    def bold(self, name="sub-01_task-a", volumes=10, shape=SHAPE, events=None, **options):
        options = {"RepetitionTime": 2.0, **EPI, **options}
        path = self.image("func", f"{name}_bold", (*shape, volumes), **options)
        if events is not None:
            self.text(path.with_name(f"{name}_events.tsv"), events)
        return path

    def t1w(self, name="sub-01", **options):
        return self.image("anat", f"{name}_T1w", **options)

    def epi(self, name="sub-01_dir-PA", direction="j", **options):
        options = {**EPI, "PhaseEncodingDirection": direction, **options}
        return self.image("fmap", f"{name}_epi", **options)

    def pair(self, name="sub-01", **options):
        return self.epi(f"{name}_dir-AP", "j-", **options), self.epi(f"{name}_dir-PA", **options)

    def phasediff(self, name="sub-01", **options):
        self.image("fmap", f"{name}_magnitude1")
        options = {"EchoTime1": 0.004, "EchoTime2": 0.005, **options}
        return self.image("fmap", f"{name}_phasediff", **options)

    def plan(self, recipe=None, **selection):
        recipe = Recipe.model_validate(recipe or {})
        return make_plan(Selection(self.root, **selection), recipe, glm_if_events)

    def participant(self, recipe=None, **selection):
        (participant,) = self.plan(recipe, **selection).participants
        return participant


def dangle(path):
    """Replace a file by a link to nothing, as in a fresh DataLad clone."""
    path.unlink(missing_ok=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to("../.git/annex/objects/absent")
    return path


def warnings(participant):
    return "\n".join(str(problem) for problem in participant.all_problems() if not problem.fatal)


def errors(participant):
    return "\n".join(str(problem) for problem in participant.all_problems() if problem.fatal)
