"""The eye effect, the attention effect and the eye decoder, on the sessions of odc_series."""

import numpy as np

from bids_stereo.analysis.odc.decoder import EyeSeries, decode_eye, eye_design
from bids_stereo.analysis.odc.drainage import leak_matrix
from bids_stereo.analysis.odc.profiles import EyeResponses, measure_profiles
from bids_stereo.core.recipe import EyeDecoder, EyeProfiles, Eyes
from calibration.odc_series import EVENTS, TASKS, TR_S, VOLUMES, EyeData, sheet
from calibration.suite import Analysis, Variant


def _profiles(data: EyeData, variant: Variant, rng: np.random.Generator) -> list[float]:
    depth, leak = sheet().depth, leak_matrix()
    measured = measure_profiles(
        EyeResponses.of(data.fits, TASKS, np.arange(len(depth)), depth),
        attended=TASKS[0],
        bins=len(leak),
        least_z=EyeProfiles().least_z,
        permutations=Eyes().permutations,
        rng=rng,
    )
    return [
        float(effect.p[-1])
        for own in (measured, measured.deconvolved(leak))
        for effect in (own.eye_effect(), own.attention_effect(TASKS[1]))
    ]


def _decoder(data: EyeData, variant: Variant, rng: np.random.Generator) -> list[float]:
    settings = EyeDecoder()
    design = eye_design(EVENTS, np.arange(VOLUMES) * TR_S, TR_S, settings.delay_s)
    runs = [EyeSeries(task, own, design) for task, own in zip(TASKS, data.cleaned, strict=True)]
    members = np.arange(len(sheet().depth))
    return [decode_eye(runs, members, settings, Eyes().permutations, rng).accuracy().p]


ANALYSES = (
    Analysis(
        (
            "eye_effect",
            "attention_effect",
            "eye_effect_deconvolved",
            "attention_effect_deconvolved",
        ),
        _profiles,
        has_paper_variant=False,
    ),
    Analysis(("accuracy",), _decoder, has_paper_variant=False),
)
