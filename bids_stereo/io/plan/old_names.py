"""The names of fMRIPrep's first releases, from before BIDS had derivatives."""

import re
from collections.abc import Collection

_IMAGE = r"(\.nii|\.nii\.gz|\.json)"
_FILES = (
    (rf"_(bold|T1w)((?:_space-[^_]+)?)_preproc{_IMAGE}$", r"\2_desc-preproc_\1\3"),
    (r"_bold_confounds\.tsv$", "_desc-confounds_timeseries.tsv"),
    (r"_T1w_(smoothwm|pial)\.([LR])\.surf\.gii$", r"_hemi-\2_\1.surf.gii"),
)
_COLUMNS = (
    (r"([xyz])", r"trans_\1"),
    (r"rot([xyz])", r"rot_\1"),
    (r"csf", "csf"),
    (r"whitematter", "white_matter"),
    (r"globalsignal", "global_signal"),
    (r"stddvars", "std_dvars"),
    (r"non-stddvars", "dvars"),
    (r"framewisedisplacement", "framewise_displacement"),
    (r"([at])compcor(\d+)", r"\1_comp_cor_\2"),
    (r"cosine(\d+)", r"cosine\1"),
    (r"nonsteadystateoutlier(\d+)", r"non_steady_state_outlier\1"),
    (r"aromaaggrcomp(\d+)", r"aroma_motion_\1"),
)


def present_name(name: str) -> str:
    """What fMRIPrep calls a file today."""
    for pattern, replacement in _FILES:
        name = re.sub(pattern, replacement, name)
    return name


def present_columns(columns: Collection[str]) -> dict[str, str]:
    """For each present name that a confounds table lacks, the old column that holds it."""
    folded = {column.lower(): column for column in columns}
    if not folded.keys() & {"rotx", "roty", "rotz", "framewisedisplacement"}:
        return {}  # another program's X may be anything
    found = {
        match.expand(replacement): column
        for lower, column in folded.items()
        for pattern, replacement in _COLUMNS
        if (match := re.fullmatch(pattern, lower))
    }
    return {name: column for name, column in found.items() if name not in columns}
