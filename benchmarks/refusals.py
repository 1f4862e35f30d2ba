"""How quickly inputs past a limit are refused under a 2 GB cap on memory.

Run from the repository's root: python -m benchmarks.refusals
"""

import resource
import tempfile
import time
from pathlib import Path

from bids_stereo.core.errors import StereoError
from bids_stereo.io import limits
from tests.io.oversized import CASES, HEADER, events, read_json, read_recipe, text

# As large as the earlier limits allow, so that as much as possible is parsed before the refusal.
SLOWEST = {
    "full.tsv": (text(HEADER, ("10\t" * 2 + "ab\t" * 22 + "\n", 199_000)), events, "not fit"),
    "headless.tsv": (text(("10\t,;| " * 24 + "\n", 199_000)), events, "No header"),
    "breaks.tsv": (text(("\r\n", (limits.TEXT_MB << 19) - 1)), events, "lines; the limit"),
    "full.json": (text("[", ("{},", 999_000), ("[", 65), ("]", 66)), read_json, "64 levels"),
    "full.toml": (text("[depth]\nsamples=[", ("2,", 500_000), "]"), read_recipe, "samples"),
}


def main() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, read, words) in (CASES | SLOWEST).items():
            path = Path(folder, name)
            write(path)
            start_s = time.process_time()
            try:
                read(path)
                outcome = "NOT REFUSED"
            except StereoError as error:
                outcome = "refused" if words in str(error) else f"OTHER CAUSE: {error}"
            print(f"{name:16} {time.process_time() - start_s:5.2f} s  {outcome}", flush=True)
            path.unlink()
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB")


if __name__ == "__main__":
    main()
