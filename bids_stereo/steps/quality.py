"""Confounds and measures of quality, from a run on its slab."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_stereo.core.cortex import CSF, GREY, WHITE
from bids_stereo.core.errors import StereoError, Unworkable
from bids_stereo.core.results import ResultRow, Section
from bids_stereo.core.space import Array, Volume
from bids_stereo.io import names
from bids_stereo.io.files import sidecar_path, write_json
from bids_stereo.io.images import read_header, read_series, read_volume
from bids_stereo.io.plan.model import Series
from bids_stereo.io.text import read_numbers, write_table
from bids_stereo.preproc.confounds import Confounds, carpet, confounds, temporal_snr
from bids_stereo.reports.figures import charts
from bids_stereo.steps.motion import RunMotion, non_steady_volumes, read_run
from bids_stereo.steps.products import PreprocessedRun, Slab
from bids_stereo.steps.slab import LEAST_TISSUE_SNR
from bids_stereo.steps.workspace import Workspace

_LEAST_MEASURED = 0.7  # share of the slab's tissue
_TRACES = {"framewise_displacement": "FD (mm)", "std_dvars": "DVARS"}


def assess_run(
    work: Workspace,
    *,
    series: Series,
    bold: Path,
    start_s: float,
    motion: RunMotion,
    slab: Slab,
    tissues: Path | None,
) -> PreprocessedRun:
    image = read_series(bold)
    measured = _measured(image, slab)
    table = confounds(
        image,
        measured,
        motion.reference_to_volumes,
        series.tr_s,
        motion.non_steady,
        _nuisance_masks(tissues),
    )
    run = _save(work, series, bold, start_s, slab, image, measured, motion.non_steady, table)
    _report(work, series, run, slab, image, measured, table.columns, np.load(motion.carpet))
    return run


def adopt_run(
    work: Workspace,
    *,
    series: Series,
    start_s: float,
    non_steady: int | None,
    given_confounds: Path | None,
    slab: Slab,
    tissues: Path | None,
) -> PreprocessedRun:
    """Take a run that was preprocessed elsewhere. Its own confounds take precedence over ours."""
    image = read_run(series)
    measured = _measured(image, slab)
    skip = non_steady_volumes(series, image, non_steady)
    table = confounds(image, measured, None, series.tr_s, skip, _nuisance_masks(tissues))
    if given_confounds is not None:
        given = _read_confounds(given_confounds, series, image.data.shape[3])
        ours = {name: about for name, about in table.sidecar.items() if name not in given}
        table = Confounds({**table.columns, **given}, ours)
    run = _save(work, series, series.file, start_s, slab, image, measured, skip, table)
    _report(work, series, run, slab, image, measured, table.columns, None)
    return run


def _nuisance_masks(tissues: Path | None) -> dict[str, Array] | None:
    """CSF and white matter, less the voxels that touch grey matter and so share its signal."""
    if tissues is None:
        return None
    labels = read_volume(tissues).data
    clear = ~ndimage.binary_dilation(labels == GREY)
    return {"csf": clear & (labels == CSF), "white_matter": clear & (labels == WHITE)}


def _read_confounds(file: Path, series: Series, used: int) -> dict[str, Array]:
    columns = read_numbers(file)
    rows = len(next(iter(columns.values())))
    if not series.volumes <= rows <= read_header(series.file).volumes:
        cause = f"The table has {rows} rows, but its run has {series.volumes} volumes."
        raise StereoError(file, cause, "Give one row a volume.")
    return {name: values[:used] for name, values in columns.items()}


def _measured(image: Volume, slab: Slab) -> Array:
    """The slab's tissue voxels that have a value in every volume."""
    measured = (read_volume(slab.mask).data > 0) & np.isfinite(image.data.sum(axis=3))
    if not measured.any():
        raise Unworkable(
            "No voxel of the slab was measured throughout this run.",
            "Look at its motion and alignment in the report, and exclude it in the recipe.",
        )
    return measured


def _signal_outside(image: Volume, slab: Slab) -> float:
    """The share of a given run's steady voxels that the slab's mask leaves out."""
    first = image.data[..., :20]
    spread = first.std(axis=3)
    steady = (spread > 0) & (first.mean(axis=3) > 2 * LEAST_TISSUE_SNR * spread)
    return float((steady & (read_volume(slab.mask).data == 0)).sum() / max(steady.sum(), 1))


def _save(
    work: Workspace,
    series: Series,
    bold: Path,
    start_s: float,
    slab: Slab,
    image: Volume,
    measured: Array,
    skip: int,
    table: Confounds,
) -> PreprocessedRun:
    file = work.output(names.CONFOUNDS, series.entities)
    write_table(file, list(table.columns), zip(*table.columns.values(), strict=True))
    write_json(sidecar_path(file), table.sidecar)
    named = {**series.entities, **slab.space}
    mean = work.save_image(
        names.MEAN_BOLD,
        named,
        image.like(image.data[..., skip:].mean(axis=3)),
        description="The mean of the run's steady volumes.",
        units="arbitrary",
        sources=[bold],
    )
    tsnr = work.save_image(
        names.TSNR,
        named,
        image.like(np.where(measured, temporal_snr(image, measured, skip), np.nan)),
        description="Temporal signal-to-noise ratio: the mean over the detrended deviation.",
        units="none",
        sources=[bold],
    )
    return PreprocessedRun(
        series.entities, bold, image.data.shape[3], series.tr_s, start_s, skip, file, mean, tsnr
    )


def _report(
    work: Workspace,
    series: Series,
    run: PreprocessedRun,
    slab: Slab,
    image: Volume,
    measured: Array,
    columns: Mapping[str, Array],
    carpet_before: Array | None,
) -> None:
    values = {"tsnr": float(np.nanmedian(read_volume(run.tsnr).data[measured]))}
    summary = [f"The median temporal SNR is {values['tsnr']:.1f}."]
    warnings = []
    if "framewise_displacement" in columns:
        values["fd_mean"] = float(np.nanmean(columns["framewise_displacement"]))
        summary.append(f"The mean framewise displacement is {values['fd_mean']:.3f} mm.")
        if values["fd_mean"] > image.grid.voxel_mm.min() / 2:
            warnings.append(f"The head moved by over half a voxel a volume. {summary[-1]}")
    share = measured.sum() / (read_volume(slab.mask).data > 0).sum()
    summary.append(f"{share:.0%} of the slab's tissue was measured in every volume.")
    if share < _LEAST_MEASURED:
        warnings.append(f"Only {summary[-1]} The rest is left out of this task's statistics.")
    if noise := series.volumes - run.volumes:
        warnings.append(
            f"Volumes at the end that hold only noise are set aside: {noise} of {series.volumes}. "
            "If that is expected, declare them as NumberOfNoiseVolumes."
        )
    if run.non_steady:
        summary.append(f"The analyses leave out {run.non_steady} non-steady volumes at the start.")
    traces = {label: columns[name] for name, label in _TRACES.items() if name in columns}
    picture = charts.carpet(carpet(image, measured), traces, series.tr_s, before=carpet_before)
    rows = tuple(
        ResultRow(
            analysis="qc",
            session=series.entities.get("ses"),
            task=series.entities["task"],
            condition=series.name,
            measure=measure,
            value=value,
        )
        for measure, value in values.items()
    )
    if run.bold == series.file and (lost := _signal_outside(image, slab)) > 0.1:
        warnings.append(
            f"{lost:.0%} of this run's voxels with signal are not analysed, because the session's "
            "reference run has none there."
        )
    given = "The series were given as preprocessed, and were not resampled."
    section = Section(
        topic="quality",
        title=f"{series.name}: quality",
        summary=tuple(summary),
        warnings=tuple(warnings),
        methods=(given,) if run.bold == series.file else (),
        figures=(work.save_figure(series.entities, "carpet", picture, "Voxels over time."),),
        rows=rows,
    )
    work.report(series.entities, "quality", section)
