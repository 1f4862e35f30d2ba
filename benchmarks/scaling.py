"""How time and memory grow with ten times the runs, volumes or participants.

Each study goes through the whole command with the default recipe, step after step in this process.
A first, unmeasured study loads the libraries and kernels, and there is no T1w, because a fixed cost
would hide the growth. Times are CPU seconds. The script fails if a limit is passed.
"""

import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from preprocessing import measure

from bids_stereo.cli.environment import prepare_environment
from bids_stereo.cli.main import main as command

SMALL = {"runs": 2, "volumes": 50, "participants": 1}
SCANS = "--sessions 1 --matrix 32 32 12 --voxel-mm 1.5 --fieldmap reversed --no-anatomy"
PREPROCESSING = "estimate_motion|field_from|place_field|align_runs|resample_run|assess_run"
MOST_TIME_RATIO = 12
MOST_MEMORY_RATIO = 1.05  # the allocator does not return all that is freed
MEM_MB = 1500


def run(*arguments: object) -> None:
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as messages:
        code = command([str(word) for word in arguments])
    if code:
        sys.exit(messages.getvalue())


def simulate(bids: Path, sizes: dict[str, int]) -> Path:
    short = sizes | {"volumes": SMALL["volumes"]}
    options = [word for name, size in short.items() for word in (f"--{name}", size)]
    run("simulate", "disparity", bids, *SCANS.split(), *options)
    for bold in bids.glob("sub-*/**/*_bold.nii.gz"):
        repeat(bold, sizes["volumes"] // SMALL["volumes"])
    return bids


def repeat(bold: Path, times: int) -> None:
    """Lengthen a run and its events, since the simulator's design has only 100 volumes."""
    image = nib.load(bold)
    length_s = image.shape[3] * float(image.header.get_zooms()[3])
    nib.Nifti1Image(np.tile(image.get_fdata(), times), image.affine, image.header).to_filename(bold)
    file = bold.with_name(bold.name.replace("bold.nii.gz", "events.tsv"))
    events = pd.read_csv(file, sep="\t")
    events = events[events.onset < length_s]
    copies = [events.assign(onset=events.onset + k * length_s) for k in range(times)]
    pd.concat(copies).to_csv(file, sep="\t", index=False)


def costs(bids: Path, out: Path) -> tuple[pd.Series, float]:
    """CPU seconds by kind of step, and the peak MB of preprocessing."""
    plugin = out.with_suffix(".yml")
    plugin.write_text("plugin: Linear\n")
    started_s = time.process_time()
    run(bids, out, "participant", "--nprocs", 1, "--use-plugin", plugin)
    whole_s = time.process_time() - started_s
    steps = pd.concat(pd.read_csv(log, sep="\t") for log in out.glob("sub-*/log/steps.tsv"))
    kinds = steps.step.str.replace(r"_(ses|task|desc)-.*", "", regex=True).to_numpy()
    seconds = steps.cpu_seconds.groupby(kinds).sum()
    seconds["plan, graph and report"] = whole_s - seconds.sum()
    seconds["whole command"] = whole_s
    return seconds, steps.peak_mb[steps.step.str.match(PREPROCESSING)].max()


def main() -> None:
    prepare_environment()
    missed = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        small = simulate(folder / "small", SMALL)
        costs(small, folder / "first")
        for name in sys.argv[1:] or SMALL:
            large = simulate(folder / name, SMALL | {name: 10 * SMALL[name]})
            small_s, small_mb = costs(small, folder / f"few-{name}")
            large_s, large_mb = costs(large, folder / f"many-{name}")
            table = pd.DataFrame({"small": small_s, "large": large_s, "ratio": large_s / small_s})
            print(f"\n{SMALL[name]} and {10 * SMALL[name]} {name}\n{table.round(2).to_string()}")
            print(f"peak of preprocessing: {small_mb} and {large_mb} MB", flush=True)
            if table.ratio["whole command"] > MOST_TIME_RATIO:
                missed.append(f"time with more {name}")
            if name == "runs" and large_mb > MOST_MEMORY_RATIO * small_mb:
                missed.append("memory with more runs")
        capped = ("--nprocs", "2", "--mem-mb", str(MEM_MB))
        peak_mb = measure(small, folder / "capped", "participant", *capped)[1]
        print(f"all processes under --mem-mb {MEM_MB}: {peak_mb:.0f} MB")
        missed += ["--mem-mb"] * (peak_mb > MEM_MB)
    if missed:
        sys.exit(f"Past the limit: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
