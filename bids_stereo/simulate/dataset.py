"""Write a simulated study as a BIDS data set, with its truth."""

from dataclasses import Field, asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_stereo import __version__
from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.io.files import write_text
from bids_stereo.simulate import odc, placement, published, sweeps
from bids_stereo.simulate.anatomy import write_anatomy
from bids_stereo.simulate.cortex import VERTEX_AREA_MM2
from bids_stereo.simulate.depth import DepthStudy
from bids_stereo.simulate.disparity import DisparityStudy
from bids_stereo.simulate.folder import TRUTH, Folder
from bids_stereo.simulate.freesurfer import write_surfaces
from bids_stereo.simulate.head import make_head
from bids_stereo.simulate.legacy_anatomy import write_legacy_anatomy
from bids_stereo.simulate.options import STUDY_OPTIONS, ScanOptions
from bids_stereo.simulate.prf import PrfStudy
from bids_stereo.simulate.sampling import centered_grid
from bids_stereo.simulate.scanner import Scanner
from bids_stereo.simulate.session import Session
from bids_stereo.simulate.spheres import SphereSession
from bids_stereo.simulate.study import Study
from bids_stereo.simulate.truth import MANUAL, write_anatomy_truth, write_study_truth

STUDIES: dict[str, Any] = {
    "disparity": DisparityStudy,
    "prf": PrfStudy,
    "odc": odc.OdcStudy,
    "depth": DepthStudy,
}
MIN_VIEW_MM = 24.0


def simulate(study: str, bids_dir: Path, options: ScanOptions) -> None:
    """Write ``study`` into a new or empty folder, or over an earlier simulation.

    ``options`` is an instance of ``STUDY_OPTIONS[study]``. The same options give the same data.
    """
    _check(study, options)
    options = replace(options, matrix=(options.matrix[0], options.matrix[1], options.matrix[2]))
    folder = Folder(Path(bids_dir))
    subjects = [f"sub-{number + 1:02d}" for number in range(options.participants)]
    if copied := published.subjects(options):
        subjects = copied
    _describe(folder, study, options, subjects)
    if copied:
        options = replace(options, phase_encoding="i")
    if options.preprocessed:
        options = replace(options, motion_mm=0, offset_mm=0, field_hz=0, fieldmap="none")
    if options.unblurred:
        options = replace(options, veins=0)
    for subject in subjects:
        rng = np.random.default_rng([options.seed, int(subject.removeprefix("sub-")) - 1])
        shown = _write_participant(folder, subject, study, options, rng)
    if not copied:
        for brain in shown:
            brain.describe(folder)


def _write_participant(
    folder: Folder, subject: str, name: str, options: ScanOptions, rng: np.random.Generator
) -> list[Study]:
    shaping, mapping, imaging = rng.spawn(3)
    area_mm2 = odc.VERTEX_AREA_MM2 if name == "odc" else VERTEX_AREA_MM2
    head = make_head(placement.head_half_width_mm(options), shaping, area_mm2)
    slab, coil = placement.plan_slab(options, head), placement.make_coil(head)
    field_hz = placement.make_field_hz(head, slab, options.field_hz, shaping)
    study: Study = STUDIES[name](options, head, slab, mapping)
    grid = centered_grid(head.semi_axes_mm + 4, min(options.voxel_mm, 1.0))
    write_anatomy_truth(folder, subject, grid, head, field_hz, study)
    # A map that changes from voxel to voxel would not survive on any other grid than the slab's.
    write_study_truth(folder, subject, slab if options.unblurred else grid, head, study)
    if isinstance(study, odc.OdcStudy):
        study.write_profiles(folder, subject)
    copied = published.PARTICIPANTS[subject] if published.subjects(options) else None
    if options.anatomy and options.surfaces:
        write_surfaces(folder, subject, head, copied.lost_surface if copied else "")
    visits = _visits(options, study, copied)
    kind = published.PublishedSession if copied else SphereSession if name == "depth" else Session
    for index, (label, settings, shown) in enumerate(visits):
        (visit,) = rng.spawn(1)
        # Without a T1w, hand-made regions lie in the BOLD's world: the first volume defines it.
        offset_mm = options.offset_mm if options.anatomy or index else 0
        start_mm = placement.random_step(offset_mm, visit)
        # The slab is planned on the head of the day, but never twice in quite the same place.
        planned = placement.rigid(start_mm + placement.random_step(offset_mm / 2, visit), head)
        seen = placement.plan_slab(settings, head).moved(planned)
        scanner = Scanner(settings, head, seen, coil, field_hz)
        session = kind(folder, subject, index, scanner, shown, start_mm, label)
        session.write(visit)
        if options.anatomy and index == 0:
            (write_legacy_anatomy if copied else write_anatomy)(session, grid, imaging)
    return list(dict.fromkeys(shown for _, _, shown in visits))


def _visits(
    options: ScanOptions, study: Study, copied: published.Participant | None
) -> list[tuple[str, ScanOptions, Study]]:
    """Each session's label, the scanner's settings in it, and what it shows."""
    labels = [f"{number + 1:02d}" for number in range(options.sessions)]
    if copied:
        labels = list(copied.sessions)[-options.sessions :]
    visits = [(label, options, study) for label in labels]
    if isinstance(study, odc.OdcStudy) and study.options.prf_runs:
        visits.append(("prf", sweeps.scan_options(study.options), sweeps.SweepStudy(study)))
    return visits


def _describe(folder: Folder, study: str, options: ScanOptions, subjects: list[str]) -> None:
    for top, kind, name in (
        (Path(), "raw", f"Simulated {study} study"),
        (TRUTH, "derivative", "The truth of the simulation"),
        (MANUAL, "derivative", "Simulated regions, in the form of hand-made inputs"),
    ):
        description = {
            "Name": name,
            "BIDSVersion": "1.10.0",
            "DatasetType": kind,
            "GeneratedBy": [{"Name": "bids_stereo simulate", "Version": __version__}],
        }
        folder.json(top / "dataset_description.json", description)
    folder.json(TRUTH / "options.json", {"study": study, **asdict(options)})
    if published.subjects(options):
        published.describe(folder)
    else:
        folder.table(Path("participants.tsv"), ["participant_id"], [[name] for name in subjects])
    write_text(
        folder.claim(Path("README")),
        f"A {study} study made by `bids_stereo simulate`. No person was scanned.\n\n"
        f"The options and the truth (motion, field, tissues, surfaces and maps) are in {TRUTH}.\n"
        f"Regions of interest are in {MANUAL}.\n",
    )


def _usage(cause: str, remedy: str) -> StereoError:
    return StereoError("", cause, remedy, ExitCode.USAGE)


def _check(study: str, options: ScanOptions) -> None:
    if study not in STUDIES:
        raise _usage(f"There is no study named {study!r}.", f"Choose from {', '.join(STUDIES)}.")
    if not isinstance(options, STUDY_OPTIONS[study]):
        raise _usage(
            f"These are not the options of the {study} study.",
            f"Give a {STUDY_OPTIONS[study].__name__}.",
        )
    for option in fields(options):
        value = getattr(options, option.name)
        if wanted := _unmet(option, value):
            raise _usage(f"The option {option.name} cannot be {value!r}.", f"Give {wanted}.")
    if options.volumes > (most := STUDIES[study].design_volumes):
        raise _usage(
            f"The option volumes is {options.volumes}, but the {study} design has {most}.",
            f"Give {most} or fewer, and add runs for more data.",
        )
    for name, value in asdict(options).items():
        if name.endswith("_depth") and -1 < value < 0:
            raise _usage(
                f"The option {name} cannot be {value!r}.",
                "Give a depth from 0 to 1, or -1 for all depths.",
            )
    if conflict := published.conflict(options):
        raise _usage(*conflict)
    if options.unblurred and not options.preprocessed:
        raise _usage(
            "The option scattered needs preprocessed, because resampling would blur the voxels.",
            "Add --preprocessed.",
        )
    if options.non_steady_volumes >= options.volumes:
        raise _usage(
            "The option non_steady_volumes leaves no volume in the steady state.",
            f"Give fewer than {options.volumes}.",
        )
    if (view_mm := min(options.matrix[:2]) * options.voxel_mm) < MIN_VIEW_MM:
        raise _usage(
            f"The options matrix and voxel_mm give slices only {view_mm:g} mm across.",
            f"Make them at least {MIN_VIEW_MM:g} mm, to hold some cortex.",
        )


def _unmet(option: Field[Any], value: Any) -> str:
    """What the option wants, in words, or nothing if ``value`` will do."""
    if choices := option.metadata.get("choices"):
        return "" if value in choices else f"one of {', '.join(choices)}"
    if option.type is bool:
        return "" if isinstance(value, bool) else "true or false"
    if option.type is str:
        return "" if isinstance(value, str) else "text"
    low, high = option.metadata["range"]

    def fits(number: Any, *kinds: type) -> bool:
        return isinstance(number, kinds) and not isinstance(number, bool) and low <= number <= high

    if option.type is float:
        good, words = fits(value, int, float), "a number"
    elif option.type is int:
        good, words = fits(value, int), "a whole number"
    else:
        three = isinstance(value, tuple | list) and len(value) == 3
        good, words = three and all(fits(n, int) for n in value), "three whole numbers"
    return "" if good else f"{words} from {low} to {high}"
