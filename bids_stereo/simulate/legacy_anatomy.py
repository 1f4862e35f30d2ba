"""The anatomy of ds002295: MP2RAGEs under names that BIDS never took up, and the authors' masks."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.simulate import anatomy
from bids_stereo.simulate.anatomy import Protocol
from bids_stereo.simulate.scanner import to_int16
from bids_stereo.simulate.session import Session

# The protocols are those of the published sidecars, which differ between participants.
SINGLE = replace(anatomy.MP2RAGE, shots=(79, 80))
SINGLE_SWAPPED = replace(SINGLE, flips_deg=(5, 7))
SINGLE_SLOW = Protocol(6.0, (1.0, 3.2), (7, 6), (0.0062, 0.0062), (75, 75), (0.003,))
MULTI = replace(anatomy.MP2RAGEME, cycle_s=6.246, spacings_s=(0.0062, 0.0314))
MULTI_SLOW = replace(anatomy.MP2RAGEME, echoes_s=(0.006, 0.0145, 0.023, 0.0315))
T2STAR = {"EchoTime": 0.02984, "RepetitionTime": 0.068062}
T2STAR_EXCEPTIONS = {"sub-06": {"EchoTime": 0.02985, "RepetitionTime": 0.068101}}


@dataclass(frozen=True)
class Scans:
    single: Protocol
    multi: Protocol
    others: tuple[str, ...] = ("T2starw",)
    more_masks: tuple[str, ...] = ()
    extension: str = "nii.gz"


SCANS = {
    "sub-01": Scans(SINGLE_SLOW, MULTI),
    "sub-02": Scans(SINGLE_SWAPPED, MULTI_SLOW, ("T1w",)),
    "sub-03": Scans(
        SINGLE,
        MULTI,
        more_masks=("wm_mask", "gm_mask_old", "outside_mask_old", "outside_mask_rough"),
    ),
    "sub-04": Scans(SINGLE, MULTI, more_masks=("outside_mask_rough",)),
    "sub-05": Scans(SINGLE_SWAPPED, MULTI_SLOW),
    "sub-06": Scans(SINGLE, MULTI, ("T1w", "T1map", "T2starw")),
    "sub-07": Scans(SINGLE_SWAPPED, MULTI_SLOW, (), extension="nii"),
}


def write_legacy_anatomy(session: Session, grid: Grid, rng: np.random.Generator) -> None:
    """Write ``ses-anat`` and its derivatives, all in the head's own world."""
    session, scans = replace(session, label="anat"), SCANS[session.subject]
    shares = anatomy.tissue_shares(session.scanner.head, grid)
    anatomy.write_tissue_truth(session, grid, shares)
    transmit = anatomy.transmit_field(session)

    def write(ending: str, data: Array) -> None:
        name = session.name("anat", f"{ending}.{scans.extension}")
        session.folder.image(name, Volume(data, grid.affine), None)

    def write_parts(stem: str, suffix: str, image: Array, sidecar: dict[str, float]) -> None:
        write(f"{stem}part-mag_{suffix}", to_int16(abs(image)))
        write(f"{stem}part-phase_{suffix}", np.angle(image))
        session.folder.json(session.name("anat", f"{stem}{suffix}.json"), sidecar)

    unified = []
    for acq, protocol in (("mp2rage", scans.single), ("memp2rage", scans.multi)):
        images = anatomy.acquire(session, grid, protocol, shares, transmit, rng)
        for (train, echo), image in images.items():
            echoes = train == 1 and acq == "memp2rage"
            stem = f"acq-{acq}_inv-{train + 1}_" + f"echo-{echo + 1}_" * echoes
            timing = {"EchoTime": protocol.echoes_s[echo]} if echoes else {}
            write_parts(stem, "MPRAGE", image, _sidecar(protocol, train) | timing)
        unified.append(anatomy.unify(images[0, 0], images[1, 0]))
        if "T1w" in scans.others:
            write(f"acq-{acq}_T1w", to_int16(unified[-1]))
        if "T1map" in scans.others:
            t1_s = sum(share * anatomy.TISSUES[name][1] for name, share in shares.items())
            write(f"acq-{acq}_T1map", to_int16(1000 * np.asarray(t1_s)))
    if "T2starw" in scans.others:
        write_parts("", "T2starw", images[1, 3], T2STAR_EXCEPTIONS.get(session.subject, T2STAR))
    _write_derivatives(session, grid, shares, np.mean(unified, axis=0))


def _sidecar(protocol: Protocol, train: int) -> dict[str, float]:
    return {
        "InversionTime": protocol.inversions_s[train],
        "FlipAngle": protocol.flips_deg[train],
        "ExcitationRepetitionTime": protocol.spacings_s[train],
        "InversionRepetitionTime": protocol.cycle_s,
        "NumberShots": sum(protocol.shots),
    }


def _write_derivatives(session: Session, grid: Grid, shares: dict[str, Array], t1w: Array) -> None:
    """The masked average, and corrections that are true but cover only the back of the head."""

    def write(top: str, kind: str, ending: str, data: Array) -> None:
        name = Path("derivatives", top) / session.name(kind, f"space-average_desc-{ending}.nii.gz")
        session.folder.image(name, Volume(data, grid.affine), None)

    brain = shares["gm"] + shares["wm"] + shares["csf"] + shares["vein"] > 0.5
    write("masked_mp2rages", "anat", "masked_T1w_defaced", to_int16(t1w * brain))
    behind = grid.points()[:, 1].reshape(grid.shape) < -0.5 * session.scanner.head.semi_axes_mm[1]
    marked = {"gm": shares["gm"], "wm": shares["wm"], "outside": shares["dura"] + shares["sinus"]}
    for ending in ("gm_mask", "outside_mask", *SCANS[session.subject].more_masks):
        write("manual_segmentation", "func", ending, behind & (marked[ending.split("_")[0]] > 0.8))
