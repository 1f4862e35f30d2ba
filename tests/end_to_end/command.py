"""Running the command as a user does, and laying public data out as BIDS."""

import json
import shutil
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import nibabel as nib
import pandas as pd

from bids_stereo.cli.main import main

COMMAND = [str(Path(sys.executable).with_name("bids_stereo"))]
QUICK = "[disparity]\npermutations = 199\ndepth_bands = 0\nwithout_veins = false\n"


def run(*arguments, code=0):
    """Call the entry point in this process, which spares each call ten seconds of imports."""
    out, err = StringIO(), StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        returned = main([str(word) for word in arguments])
    return _checked(
        subprocess.CompletedProcess(arguments, returned, out.getvalue(), err.getvalue()), code
    )


def run_installed(*arguments, code=0):
    """Start the installed command."""
    words = [*COMMAND, *map(str, arguments)]
    return _checked(subprocess.run(words, capture_output=True, text=True, check=False), code)


def _checked(done, code):
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def table(path):
    return pd.read_csv(
        path, sep="\t", na_values="n/a", keep_default_na=False, dtype={"session": str}
    )


def results(out_dir, label="01"):
    return table(out_dir / f"sub-{label}" / f"sub-{label}_results.tsv")


def steps_run(out_dir, label="01"):
    costs = table(out_dir / f"sub-{label}" / "log" / "steps.tsv")
    return set(costs.step[costs.reused == 0])


def one(folder, pattern):
    (found,) = folder.rglob(pattern)
    return found


def image(folder, pattern):
    return nib.load(one(folder, pattern))


def new_dataset(root):
    root.mkdir(parents=True)
    (root / "dataset_description.json").write_text('{"Name": "Test", "BIDSVersion": "1.10.0"}')
    return root


def place(source, target, **metadata):
    """Copy ``source``.nii.gz, and its sidecar with more keys."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(f"{source}.nii.gz", f"{target}.nii.gz")
    sidecar = Path(f"{source}.json")
    own = json.loads(sidecar.read_text()) if sidecar.exists() else {}
    Path(f"{target}.json").write_text(json.dumps({**own, **metadata}))


def siemens_session(source, root, fieldmap):
    sub = new_dataset(root) / "sub-01"
    place(source / "T1w", sub / "anat" / "sub-01_T1w")
    place(source / "bold", sub / "func" / "sub-01_task-rest_bold", TaskName="rest")
    scans = {
        "pair": ("dir-AP_epi", "dir-PA_epi"),
        "phasediff": ("phasediff", "magnitude1", "magnitude2"),
    }
    for name in scans[fieldmap]:
        target = "func/sub-01_task-rest_bold.nii.gz"
        place(source / name, sub / "fmap" / f"sub-01_{name}", IntendedFor=target)
    return root


def haxby_slice(source, root):
    func = new_dataset(root) / "sub-01" / "func"
    for bold in sorted(source.glob("run-*_bold.nii.gz")):
        number = bold.name.split("_")[0]
        name = f"sub-01_task-objects_{number}"
        place(source / f"{number}_bold", func / f"{name}_bold", RepetitionTime=2.5)
        shutil.copyfile(source / f"{number}_events.tsv", func / f"{name}_events.tsv")
    manual = root / "derivatives" / "manual" / "sub-01"
    manual.mkdir(parents=True)
    shutil.copyfile(source / "mask.nii.gz", manual / "sub-01_label-slice_mask.nii.gz")
    return root
