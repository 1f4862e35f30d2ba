"""All analyses of a session the size of Goncalves et al.'s: 160 x 160 x 36, 9 runs of 100 volumes.

python benchmarks/disparity.py [FOLDER]; a data set already simulated in FOLDER is used again.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from preprocessing import COMMAND, measure

STUDY = "--sessions 1 --runs 9 --matrix 160 160 36 --preprocessed"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        bids, out = Path(sys.argv[1] if sys.argv[1:] else f"{folder}/raw"), Path(folder, "out")
        if not bids.exists():
            subprocess.run([COMMAND, "simulate", "disparity", bids, *STUDY.split()], check=True)
        seconds, peak_mb = measure(bids, out, "participant", "--preprocessed")
        steps = pd.read_csv(out / "sub-01/log/steps.tsv", sep="\t")
        kinds = steps.groupby(steps.step.str.replace(r"_(ses|task|desc)-.*", "", regex=True))
        print(kinds.agg({"cpu_seconds": "sum", "peak_mb": "max"}).round().to_string())
        print(f"whole command: {seconds:.0f} s, {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
