"""Race the built-in engines against the installed peers, and print one Markdown table."""

import argparse
import os
import tempfile
from importlib import import_module
from pathlib import Path

STEPS = ("motion", "distortion", "resampling", "glm")
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


def parse() -> argparse.Namespace:
    shared = Path(__file__).resolve().parents[3] / "shared" / "data"
    parser = argparse.ArgumentParser("python -m benchmarks.contest", description=__doc__)
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=STEPS)
    parser.add_argument("--threads", type=int, default=2, help="for every engine (default: 2)")
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path(tempfile.gettempdir(), "contest"),
        help="keeps the simulated slab between runs",
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("BIDS_STEREO_TEST_DATA", shared),
        help="the folder of public data sets",
    )
    options = parser.parse_args()
    if not 1 <= options.threads <= (os.cpu_count() or 1):
        parser.error(f"--threads must be from 1 to {os.cpu_count() or 1}")
    return options


def main() -> None:
    options = parse()
    # The libraries read these once, so nothing numerical may be imported before.
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, str(options.threads)))
    from benchmarks.contest.frame import Setting, note, table

    setting = Setting(options.threads, options.cache.resolve(), options.data.resolve())
    entries = []
    for step in options.steps:
        note(f"Racing: {step}")
        entries += import_module(f"benchmarks.contest.{step}").race(setting)
    print(table(entries))
    print(
        f"\nThreads: {options.threads}. Times are for one unit of the work, such as one volume. "
        "A ratio is the engine's time over the built-in one's. Compilation is not timed."
    )


if __name__ == "__main__":
    main()
