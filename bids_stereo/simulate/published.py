"""The layout of OpenNeuro's ds002295 (version 1.0.0): its names, its sidecars and its faults."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_stereo import __version__
from bids_stereo.core.space import Array, Volume
from bids_stereo.io.files import write_text
from bids_stereo.simulate.folder import Folder
from bids_stereo.simulate.odc import OdcStudy
from bids_stereo.simulate.options import OdcOptions, ScanOptions
from bids_stereo.simulate.placement import random_step, rigid, wander
from bids_stereo.simulate.scanner import READOUT_S, THERMAL_SD, Scene
from bids_stereo.simulate.session import Session
from bids_stereo.simulate.study import Event
from bids_stereo.simulate.sweeps import SweepStudy
from bids_stereo.simulate.truth import write_poses

DOI = "10.18112/openneuro.ds002295.v1.0.0"
ALTERNATION = ("fixation", "checkerboard")
EYE_REVERSED_VOLUMES, PRF_REVERSED_VOLUMES = 5, 8
PHASE_ECHO_S = 0.028
FIXED_OPTIONS = (
    "participants",
    "phase_encoding",
    "fieldmap",
    "anatomy",
    "anatomy_kind",
    "b1_error",
    "surfaces",
    "preprocessed",
    "screen_radius_deg",
)


@dataclass(frozen=True)
class Participant:
    """``sessions`` gives each eye session's events: ``own``, ``swapped`` or ``none``."""

    sessions: dict[str, str]
    runs: int = 4  # of each task
    first_run: int = 1
    prf_runs: int = 3
    interleaved: bool = False
    lost_surface: str = ""


PARTICIPANTS = {
    "sub-01": Participant({"odc": "swapped"}, first_run=2, lost_surface="rh.white"),
    "sub-02": Participant({"odc1": "own"}, interleaved=True),
    "sub-03": Participant({"odc": "none"}, runs=5),
    "sub-04": Participant({"odc2": "none"}),
    "sub-05": Participant({"odc": "none"}),
    "sub-06": Participant({"odc": "own"}),
    "sub-07": Participant({"odc2": "own", "odc3": "none"}, runs=5, prf_runs=5, interleaved=True),
}


def subjects(options: ScanOptions) -> list[str]:
    """The published participants that the options ask for; none in the plain layout."""
    if not isinstance(options, OdcOptions) or options.layout == "bids":
        return []
    labels = {label.strip().removeprefix("sub-") for label in options.mimic.split(",")}
    return sorted(f"sub-{label}" for label in labels)


def conflict(options: ScanOptions) -> tuple[str, str] | None:
    """The cause and the remedy, if the options ask for what their layout cannot hold."""
    if not isinstance(options, OdcOptions):
        return None
    if options.layout == "bids" and options.mimic != OdcOptions.mimic:
        return "The option mimic needs the published layout.", "Add --layout ds002295."
    if set(subjects(options)) - set(PARTICIPANTS):
        return (
            f"The option mimic cannot be {options.mimic!r}.",
            "Give labels from 01 to 07, with commas between them.",
        )
    for name in FIXED_OPTIONS if subjects(options) else ():
        if getattr(options, name) != getattr(OdcOptions, name):
            remedy = "Name them with --mimic" if name == "participants" else "Leave it out"
            return f"The layout ds002295 fixes the option {name}.", f"{remedy}, or drop --layout."
    return None


def describe(folder: Folder) -> None:
    """The files at the top. They alone give the runs' metadata, and have no readout time."""
    description = {
        "Name": "Simulated odc study in the layout of ds002295",
        "BIDSVersion": "1.1.0",
        "DatasetDOI": DOI,
        "GeneratedBy": [{"Name": "bids_stereo simulate", "Version": __version__}],
    }
    folder.json(Path("dataset_description.json"), description)
    for task, name, tr_s in (
        ("checkerboard", "Attend to the checkerboard", OdcStudy.tr_s),
        ("fixation", "Attend to the fixation mark", OdcStudy.tr_s),
        ("prf", "Sweeping bars", SweepStudy.tr_s),
    ):
        sidecar = {"TaskName": name, "RepetitionTime": tr_s, "PhaseEncodingDirection": "i"}
        folder.json(Path(f"task-{task}_bold.json"), sidecar)
    ignored = [
        f"*_{suffix}.{extension}\n"
        for suffix in ("MPRAGE", "T2starw")
        for extension in ("nii", "nii.gz", "json")
    ]
    write_text(folder.claim(Path(".bidsignore")), "".join(ignored))


class PublishedSession(Session):
    """Runs are numbered through the session, and a reversed scan follows each."""

    def write(self, rng: np.random.Generator) -> None:
        options, head, person = self.scanner.options, self.scanner.head, PARTICIPANTS[self.subject]
        moving, running, mapping = rng.spawn(3)
        if self.label == "prf":
            acq, first, tasks = "acq-10", 1, ("prf",) * min(options.runs, person.prf_runs)
        else:
            acq, first = "acq-07", person.first_run
            tasks = ALTERNATION * min(options.runs, person.runs)
        paths, pose_mm = [], self.start_mm
        for _ in tasks:
            paths.append(pose_mm + wander(options.volumes, options.motion_mm, moving))
            pose_mm = self.start_mm + random_step(options.motion_mm * 1.5, moving)
        scene = self.scanner.view(self.study, self.index, rigid(np.vstack(paths), head))
        for number, (task, path) in enumerate(zip(tasks, paths, strict=True), start=first):
            stem, poses = f"{acq}_run-{number:02d}", rigid(path, head)
            events = self.study.events(self.index, task, running)
            name = self.name("func", f"task-{task}_{stem}_bold.nii")
            series = self._series(scene, poses, events, running)
            self.folder.image(name, series, None, self.study.tr_s)
            write_poses(self.folder, name, poses)
            self._write_events(task, stem, events)
            self._write_reversed(stem, name, scene, poses[-1], mapping)

    def _write_events(self, task: str, stem: str, events: list[Event]) -> None:
        fault = PARTICIPANTS[self.subject].sessions.get(self.label, "none")
        if fault == "none":
            return
        if fault == "swapped":
            task = ALTERNATION[1 - ALTERNATION.index(task)]
        rows: list[list[object]] = [
            [
                event.onset_s,
                event.duration_s,
                "eye_L" if event.columns["eye"] == "left" else "eye_R",
            ]
            for event in events
            if event.onset_s < self.scanner.options.volumes * self.study.tr_s
        ]
        name = self.name("func", f"task-{task}_{stem}_events.tsv")
        self.folder.table(name, ["onset", "duration", "trial_type"], rows)

    def _write_reversed(
        self, stem: str, run: Path, scene: Scene, pose: Array, rng: np.random.Generator
    ) -> None:
        bars = self.label == "prf"
        poses = np.tile(pose, (PRF_REVERSED_VOLUMES if bars else EYE_REVERSED_VOLUMES, 1, 1))
        series = self._at_rest(scene, poses, True, rng)
        if bars and PARTICIPANTS[self.subject].interleaved:
            series, poses = self._with_phase(series, pose, rng), np.repeat(poses, 2, axis=0)
        sidecar = {
            "PhaseEncodingDirection": "i",  # the run's; the images are i-
            "TotalReadoutTime": READOUT_S,
            "IntendedFor": run.relative_to(self.subject).as_posix(),
        }
        name = self.name("fmap", f"{stem}_epi.nii")
        self.folder.image(name, series, sidecar, self.study.tr_s)
        write_poses(self.folder, name, poses)

    def _with_phase(self, series: Volume, pose: Array, rng: np.random.Generator) -> Volume:
        """Follow each magnitude volume with its phase, in radians."""
        field_hz = self.scanner.field_hz.moved(pose).on(self.scanner.slab)
        signal = series.data * np.exp(2j * np.pi * PHASE_ECHO_S * field_hz)[..., None]
        noise = rng.normal(0, THERMAL_SD * self.scanner.options.noise, (*signal.shape, 2)) @ [1, 1j]
        both = np.stack([series.data, np.angle(signal + noise)], axis=-1)
        return Volume(both.reshape(*field_hz.shape, -1).astype(np.float32), series.affine)
