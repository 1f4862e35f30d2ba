"""How planning grows with the data set.

python benchmarks/planning.py [PARTICIPANTS]

Writes 1,000 participants (or as many as given) of tiny images: a T1w, a reversed pair, two runs
with events, and a FreeSurfer folder. Times the whole command's dry run for one of them in a new
process, and the plan of a data set of a tenth of them against that of all. Times are CPU seconds;
the dry run's wall time means something only on idle cores.
"""

import json
import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np

from bids_stereo.core.recipe import Recipe
from bids_stereo.io.plan.build import make_plan
from bids_stereo.io.plan.model import Selection
from bids_stereo.workflows.analyses import choose

EVENTS = b"onset\tduration\ttrial_type\n0\t4\tnear\n8\t4\tfar\n"


def _image(*volumes: int) -> bytes:
    return bytes(nib.Nifti1Image(np.ones((4, 4, 4, *volumes), np.int16), np.eye(4)).to_bytes())


def _sidecar(direction: str) -> bytes:
    keys = {"RepetitionTime": 2, "PhaseEncodingDirection": direction, "TotalReadoutTime": 0.04}
    return json.dumps(keys).encode()


def write_study(root: Path, participants: int) -> Path:
    files = {"anat/{}_T1w.nii": _image()}
    for name, direction in (("AP", "j-"), ("PA", "j")):
        files[f"fmap/{{}}_dir-{name}_epi.nii"] = _image()
        files[f"fmap/{{}}_dir-{name}_epi.json"] = _sidecar(direction)
    for run in (1, 2):
        files[f"func/{{}}_task-a_run-{run}_bold.nii"] = _image(10)
        files[f"func/{{}}_task-a_run-{run}_events.tsv"] = EVENTS
    for subject in (f"sub-{number}" for number in range(1, participants + 1)):
        (root / "derivatives" / "freesurfer" / subject).mkdir(parents=True)
        for name, content in files.items():
            path = root / subject / name.format(subject)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    (root / "task-a_bold.json").write_bytes(_sidecar("j-"))
    (root / "dataset_description.json").write_text('{"Name": "Many", "BIDSVersion": "1.10.0"}')
    return root


def planning_s(root: Path, participants: int) -> float:
    recipe, start = Recipe(), time.process_time()
    plan = make_plan(Selection(root), recipe, partial(choose, recipe))
    seconds = time.process_time() - start
    if sum(bool(run.fieldmap) for one in plan.participants for run in one.runs) != 2 * participants:
        raise RuntimeError("Not every run was planned with its field map.")
    return seconds


def dry_run_s(root: Path, out: Path) -> tuple[float, float]:
    """CPU and wall time, imports included."""
    command = Path(sys.executable).with_name("bids_stereo")
    words = ["participant", "--dry-run", "--participant-label", "1"]
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run([command, root, out, *words], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), time.perf_counter() - start


def main(many: int) -> None:
    few = many // 10
    with TemporaryDirectory() as folder:
        small, large = (write_study(Path(folder, str(count)), count) for count in (few, many))
        cpu_s, wall_s = dry_run_s(large, Path(folder, "out"))
        print(f"dry run of 1 in {many}: {cpu_s:.1f} s of CPU, {wall_s:.1f} s of wall time")
        planning_s(small, few)  # fills caches
        # As much work on each side, before and after, so that a busy machine slows both alike.
        before_s = sum(planning_s(small, few) for _ in range(5))
        many_s = planning_s(large, many)
        few_s = (before_s + sum(planning_s(small, few) for _ in range(5))) / 10
    print(f"plan of {few}: {few_s:.2f} s; of {many}: {many_s:.2f} s; ratio {many_s / few_s:.1f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
