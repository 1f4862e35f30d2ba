"""The analyses. Each is one module with one ``Analysis``, listed here."""

from bids_stereo.io.plan.model import RunPlan
from bids_stereo.steps.report import Outline
from bids_stereo.workflows.analyses import conditions

ANALYSES = (conditions.GLM, conditions.DECODING)


def choose(run: RunPlan) -> tuple[str, ...]:
    """The names of the analyses that a run gets."""
    return tuple(analysis.name for analysis in ANALYSES if analysis.applies(run))


OUTLINE = Outline(
    chapters={analysis.name: analysis.title for analysis in ANALYSES},
    headlines=tuple(analysis.name for analysis in ANALYSES if analysis.headline),
)
