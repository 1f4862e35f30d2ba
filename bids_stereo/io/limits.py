"""The largest typed files, apertures and meshes that are read. docs/limits.md lists them."""

from os import PathLike

from bids_stereo.core.errors import StereoError
from bids_stereo.core.recipe.base import MOST_CONDITIONS, MOST_EVENTS

TEXT_MB = 64
JSON_MB = 16
JSON_VALUES = 1_000_000
SETTINGS_MB = 1  # a recipe or a plugin file
TRANSFORM_MB = 4
LINES = 2_000_000  # a spreadsheet may export all of its 1,048,576 rows
NESTING = 64
HEADER_LINES = 200  # within which a table's header must stand
TABLE_ROWS = 200_000
TABLE_CELLS = 5_000_000

EVENTS = MOST_EVENTS
CONDITIONS = MOST_CONDITIONS

APERTURE_SIDE = 8_192
APERTURE_FRAMES = 20_000  # 0.8 GB once reduced
APERTURE_WHOLE_MB = 4_096
APERTURE_STREAMED_MB = 32_768

MESH_MB = 512
VERTICES = 10_000_000
REGIONS = 2_000
ATLAS_MB = 16

RIGHT_FILE = "Check that it is the right file."


def require_within(
    path: str | PathLike[str], count: int, most: int, things: str, remedy: str = RIGHT_FILE
) -> None:
    if count > most:
        raise StereoError(path, f"There are {count:,} {things}; the limit is {most:,}.", remedy)


def require_size(
    path: str | PathLike[str], size: int, most_mb: int, thing: str, remedy: str = RIGHT_FILE
) -> None:
    """``size`` is in bytes."""
    if size > most_mb << 20:
        cause = f"The data are larger than the limit for {thing}, {most_mb:,} MB."
        raise StereoError(path, cause, remedy)
