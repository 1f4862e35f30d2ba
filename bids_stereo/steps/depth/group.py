"""The group statistics of Henderson et al. (2019)."""

from bids_stereo.core.results import Section
from bids_stereo.steps.depth.group_tables import studies
from bids_stereo.steps.group import Group


def group_statistics(group: Group) -> list[Section]:
    if not (found := studies(group)):
        return []
    # These load scipy.stats and scipy.optimize, which other groups should not wait for.
    from bids_stereo.steps.depth.group_decoding import decoding_sections
    from bids_stereo.steps.depth.group_encoding import encoding_sections

    return [
        section
        for study in found
        for sections in (decoding_sections, encoding_sections)
        for section in sections(group, study)
    ]
