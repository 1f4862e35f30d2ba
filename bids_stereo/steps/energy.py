"""The energy model's results table, options and report."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

import bids_stereo
from bids_stereo.analysis.energy import stimuli
from bids_stereo.analysis.energy.experiment import LEAST_R2, Outcome, run_experiment
from bids_stereo.analysis.energy.options import EnergyOptions
from bids_stereo.analysis.energy.population import MANIPULATIONS, closed_form_deg
from bids_stereo.analysis.energy.stimuli import STIMULI
from bids_stereo.core.results import Figure, ResultRow, Section
from bids_stereo.core.space import Array
from bids_stereo.io.files import write_json, write_text
from bids_stereo.io.results import write_results
from bids_stereo.reports.figures import energy as draw
from bids_stereo.reports.pages import Page, render_page

NAME = "energy_model"
TOLERANCE = 0.05  # sizes within this share of each other count as equal
_EXAMPLE_DEG = 1.0
_CARRIERS = {"period": "period in filter sizes", "cycles": "number of cycles in a filter size"}
_REFERENCES = (
    "Alvarez I, Hurley SA, Parker AJ, Bridge H (2021). Human primary visual cortex shows larger "
    "population receptive fields for binocular disparity-defined stimuli. bioRxiv "
    "2021.03.10.434843.",
    "Ohzawa I, DeAngelis GC, Freeman RD (1990). Stereoscopic depth discrimination in the visual "
    "cortex: neurons ideally suited as disparity detectors. Science 249, 1037-1041.",
)


def write_energy_model(out_dir: Path, options: EnergyOptions, command: str) -> Path:
    """Run the model, and return the report's path."""
    outcome = run_experiment(options)
    sections = (ratio_section(outcome), size_section(outcome), _model_section(outcome, options))
    page = Page(
        title="Binocular energy model",
        facts={"Version": bids_stereo.__version__, "Command": command},
        chapters={NAME: "Results", "model": "The model"},
        sections=sections,
        headline_topics=(NAME,),
    )
    html = render_page(page, _pictures(outcome, options).__getitem__)
    write_results(out_dir / f"{NAME}_results.tsv", [row for part in sections for row in part.rows])
    write_json(out_dir / f"{NAME}_options.json", asdict(options))
    return write_text(out_dir / f"{NAME}.html", html)


def _row(
    outcome: Outcome, place: tuple[int, ...], measure: str, value: float, null: float | None = None
) -> ResultRow:
    """``place`` is the size, the manipulation and, where there is one, the stimulus."""
    return ResultRow(
        analysis=NAME,
        task=STIMULI[place[2]] if place[2:] else None,
        roi=f"filter-{outcome.size_deg[place[0]]:.6g}deg",
        condition=MANIPULATIONS[place[1]],
        measure=measure,
        value=float(value) if np.isfinite(value) else None,
        null=null,
    )


def _ratio_sentence(manipulation: str, ratio: Array) -> str:
    known = ratio[np.isfinite(ratio)]
    if not known.size:
        return f"Varying {manipulation}: no ratio could be computed."
    return (
        f"Varying {manipulation}: disparity sizes are a median of {np.median(known):.3f} times "
        f"the checkerboard's ({known.min():.3f} to {known.max():.3f}, at {known.size} of "
        f"{ratio.size} filter sizes)."
    )


def ratio_section(outcome: Outcome) -> Section:
    known = outcome.ratio[np.isfinite(outcome.ratio)]
    larger = int(np.sum(known > 1 + TOLERANCE))
    verdict = "agrees with" if larger > known.size / 2 else "does not reproduce"
    if not known.size:
        verdict = "cannot test"
    finding = (
        f"This run {verdict} the larger sizes for disparity in the model of Alvarez et al. (2021): "
        f"{larger} of {known.size} populations are over {TOLERANCE:.0%} larger for disparity than "
        "for the checkerboard."
    )
    caption = "A ratio above 1 is the paper's result. A gap is a response that has no size."
    return Section(
        topic=NAME,
        title="Disparity against contrast",
        summary=(finding, *map(_ratio_sentence, MANIPULATIONS, outcome.ratio.T)),
        figures=(Figure("ratios", caption),),
        rows=tuple(
            _row(outcome, at, "size_ratio", x, 1.0) for at, x in np.ndenumerate(outcome.ratio)
        ),
    )


def _unfitted(outcome: Outcome) -> list[str]:
    warnings = []
    for i, j in np.argwhere(np.isnan(outcome.sigma_deg).any(axis=0)):
        where = ", ".join(
            f"{x:.3g}" for x in outcome.size_deg[np.isnan(outcome.sigma_deg[:, i, j])]
        )
        warnings.append(
            f"Varying {MANIPULATIONS[i]}, the {STIMULI[j]} bar gives no size for filters of "
            f"{where} degrees: the response is not a Gaussian rise (it falls, or R² is under "
            f"{LEAST_R2})."
        )
    return warnings


def size_section(outcome: Outcome) -> Section:
    errors = outcome.closed_form_error
    fixed = ["disparity" not in name for name in MANIPULATIONS]
    dots = errors[:, fixed][..., [name != "checkerboard" for name in STIMULI]]
    close = int(np.sum(np.abs(dots) <= TOLERANCE))
    summary = [
        f"With dots and fixed disparity tuning, {close} of {dots.size} sizes are within "
        f"{TOLERANCE:.0%} of the closed form, the square root of (filter size² / 2 + 0.1²)."
    ]
    if np.isfinite(dots).any():
        summary.append(f"The largest difference is {np.nanmax(np.abs(dots)):.1%}.")
    warnings = _unfitted(outcome)
    if close < dots.size:
        warnings.append(
            "Some sizes miss the closed form. It holds for many frames, a thin bar, and filters "
            "that are larger than the dots."
        )
    measures = {"sigma_deg": outcome.sigma_deg, "r2": outcome.r2, "closed_form_error": errors}
    caption = "Fitted sizes. The closed form is for fixed tuning, so the right panel may leave it."
    return Section(
        topic=NAME,
        title="Fitted sizes",
        summary=(" ".join(summary),),
        warnings=tuple(warnings),
        figures=(Figure("sizes", caption),),
        rows=tuple(
            _row(outcome, at, name, x)
            for name, values in measures.items()
            for at, x in np.ndenumerate(values)
        ),
    )


def _example(outcome: Outcome) -> int:
    return int(np.argmin(np.abs(outcome.size_deg - _EXAMPLE_DEG)))


def _model_section(outcome: Outcome, options: EnergyOptions) -> Section:
    readings = (
        "The paper's frequency of 0.5, or 0.5 to 3.5, times the size was read as the carrier's "
        f"{_CARRIERS[options.carrier]}.",
        f"The paper gives no bar width; it was at most {options.bar_width:g} filter sizes.",
        "The luminance bar's dots were all white or all black, among black and white dots.",
        "Varied disparity tuning was normal, with an SD of 0.25 degrees about the stimulus's.",
    )
    example = f"filters of {outcome.size_deg[_example(outcome)]:.3g} degrees"
    return Section(
        topic="model",
        title="Stimuli, responses and readings of the paper",
        summary=readings,
        methods=(
            f"Populations of {options.units} binocular energy units (Ohzawa et al., 1990) with "
            f"{options.sizes} filter sizes were simulated after Alvarez et al. (2021).",
            f"Checkerboard, disparity and luminance bars swept across them in {options.steps} "
            f"steps. Responses to dots were averaged over {options.frames} frames, each at every "
            "sideways shift and the same at all steps.",
            *readings,
            "A Gaussian pRF was fitted to each population's mean response, with no haemodynamics.",
        ),
        references=_REFERENCES,
        figures=(
            Figure("stimuli", f"One frame of each stimulus, with the bar midway, for {example}."),
            Figure("responses", f"The population's mean response, for {example}."),
        ),
    )


def _pictures(outcome: Outcome, options: EnergyOptions) -> dict[str, bytes]:
    shown, sizes_deg = _example(outcome), outcome.size_deg
    size_deg = sizes_deg[shown]
    patch = stimuli.Patch.around(size_deg)
    layers = stimuli.draw_layers(patch, np.random.default_rng(options.seed))
    layers |= stimuli.fixed_layers(patch)
    _, bar, _ = stimuli.sweep(patch, size_deg, options.bar_width * size_deg, 3)
    pairs = {name: stimuli.stereogram(patch, name, layers, bar) for name in STIMULI}
    names = (MANIPULATIONS, STIMULI)
    return {
        "stimuli": draw.stereograms(pairs),
        "responses": draw.responses(outcome.bar_deg[shown], outcome.response[shown], *names),
        "sizes": draw.sizes(sizes_deg, outcome.sigma_deg, closed_form_deg(sizes_deg), *names),
        "ratios": draw.ratios(sizes_deg, outcome.ratio, MANIPULATIONS),
    }
