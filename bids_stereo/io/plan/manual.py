"""Finding hand-made inputs."""

import re
from collections import defaultdict
from pathlib import Path

from bids_stereo.core.errors import Problem
from bids_stereo.io.plan.index import check_3d, collecting

_REGION = re.compile(r"(?:^|_)label-([A-Za-z0-9+]+)_mask\.nii(?:\.gz)?$")


def find_regions(manual_dir: Path, label: str) -> tuple[dict[str, tuple[Path, ...]], list[Problem]]:
    """A participant's region masks by name. Other files there are named as unused."""
    regions = defaultdict(list)
    problems: list[Problem] = []
    for path in sorted((manual_dir / f"sub-{label}").rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(manual_dir).parts)
        if hidden or path.is_dir() or path.suffix == ".json":
            continue
        found = _REGION.search(path.name)
        if not found:
            remedy = "A region's name ends in _label-<letters and digits>_mask.nii[.gz]."
            problems.append(Problem(str(path), "This hand-made file is not used.", remedy))
            continue
        with collecting(problems):
            problems += check_3d(path)
            regions[found[1]].append(path)
    return {name: tuple(regions[name]) for name in sorted(regions)}, problems
