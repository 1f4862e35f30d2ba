"""Anatomical scans: a T1w, or an MP2RAGE simulated pulse by pulse."""

from dataclasses import dataclass

import numpy as np

from bids_stereo.core.space import Array, Grid, Volume
from bids_stereo.simulate.cortex import HALF_THICKNESS_MM
from bids_stereo.simulate.folder import TRUTH
from bids_stereo.simulate.head import SCALP_MM, SKULL_MM, Head
from bids_stereo.simulate.patterns import Blobs
from bids_stereo.simulate.sampling import centered_grid, sample
from bids_stereo.simulate.scanner import T1W, rician, to_int16
from bids_stereo.simulate.session import Session

# Proton density, T1 in s and R2* in 1/s, at 7 T.
TISSUES = {
    "scalp": (0.8, 0.9, 45.0),
    "skull": (0.02, 0.6, 300.0),
    "csf": (1.0, 4.0, 3.0),
    "gm": (0.82, 1.9, 30.0),
    "wm": (0.7, 1.2, 37.0),
    "vein": (0.85, 2.3, 130.0),
    "dura": (0.45, 1.7, 60.0),
    "sinus": (0.85, 2.1, 130.0),
}
DURA_MM, SINUS_RADIUS_MM = 1.0, 2.2
EFFICIENCY = 0.96
SCALE, THERMAL_SD = 30_000.0, 15.0
B1_VOXEL_MM = 3.0


@dataclass(frozen=True)
class Protocol:
    """Pairs are the first and second inversion's; the first has only the first echo."""

    cycle_s: float
    inversions_s: tuple[float, float]
    flips_deg: tuple[float, float]
    spacings_s: tuple[float, float]
    shots: tuple[int, int]  # before the centre of k-space, and from it on
    echoes_s: tuple[float, ...]


MP2RAGE = Protocol(5.5, (0.8, 2.7), (7, 5), (0.0062, 0.0062), (53, 106), (0.003,))
MP2RAGEME = Protocol(
    6.723, (0.67, 3.855), (7, 6), (0.0062, 0.032), (75, 75), (0.003, 0.0115, 0.02, 0.0285)
)


def pulse_by_pulse(protocol: Protocol, t1_s: Array, b1: Array) -> list[Array]:
    """Both inversions' signals for unit density, once the cycles have settled."""
    mz = np.ones(np.broadcast(t1_s, b1).shape)
    for _ in range(8):
        mz, clock_s, signals = -EFFICIENCY * mz, 0.0, []
        for centre_s, flip_deg, spacing_s in zip(
            protocol.inversions_s, protocol.flips_deg, protocol.spacings_s, strict=True
        ):
            for shot in range(-protocol.shots[0], protocol.shots[1]):
                pulse_s = centre_s + shot * spacing_s
                mz = 1 + (mz - 1) * np.exp((clock_s - pulse_s) / t1_s)
                if shot == 0:
                    signals.append(mz * np.sin(np.radians(flip_deg * b1)))
                mz, clock_s = mz * np.cos(np.radians(flip_deg * b1)), pulse_s
        mz = 1 + (mz - 1) * np.exp((clock_s - protocol.cycle_s) / t1_s)
    return signals


def write_anatomy(session: Session, grid: Grid, rng: np.random.Generator) -> None:
    """Write the kind of anatomy that the options name, in the head's own world."""
    scanner = session.scanner
    options, head = scanner.options, scanner.head

    def write(ending: str, data: Array, **sidecar: object) -> None:
        image = Volume(to_int16(data), grid.affine)
        name = session.name("anat", f"{ending}.nii.gz")
        session.folder.image(name, image, {"MagneticFieldStrength": 7, **sidecar})

    if options.anatomy_kind == "T1w":
        gain = np.sqrt(scanner.coil.on(grid))
        write("T1w", rician(head.paint(grid, T1W) * gain, options.noise, rng))
        return
    protocol = MP2RAGEME if options.anatomy_kind == "MP2RAGEME" else MP2RAGE
    shares = tissue_shares(head, grid)
    write_tissue_truth(session, grid, shares)
    images = acquire(session, grid, protocol, shares, transmit_field(session), rng)
    if options.anatomy_kind == "UNIT1":
        write("UNIT1", unify(*images.values()))
        return
    for (train, echo), image in images.items():
        stem = f"echo-{echo + 1}_" * (train == 1 and protocol is MP2RAGEME) + f"inv-{train + 1}"
        before, after = protocol.shots
        sidecar = {
            "InversionTime": protocol.inversions_s[train],
            "FlipAngle": protocol.flips_deg[train],
            "RepetitionTimeExcitation": protocol.spacings_s[train],
            "RepetitionTimePreparation": protocol.cycle_s,
            "NumberShots": before + after if before == after else [before, after],
            "EchoTime": protocol.echoes_s[echo],
        }
        phase = np.minimum(np.angle(image) / np.pi * 4096, 4095)
        write(f"{stem}_part-mag_MP2RAGE", abs(image), **sidecar)
        write(f"{stem}_part-phase_MP2RAGE", phase, **sidecar, Units="arbitrary")


def unify(one: Array, two: Array) -> Array:
    """The unified image of two complex inversions, from 0 to 4095 as scanners store it."""
    return ((one * two.conj()).real / np.maximum(abs(one) ** 2 + abs(two) ** 2, 1e-9) + 0.5) * 4095


def tissue_shares(head: Head, grid: Grid) -> dict[str, Array]:
    """Each tissue's share of a voxel. Dura lines the skull, and a sinus runs along the midline."""
    shares = {name: head.paint(grid, {name: 1}) for name in TISSUES}
    edge_mm = float(grid.voxel_mm.mean())
    below_skull_mm = -sample(head.skin, grid) - SCALP_MM - SKULL_MM
    lining = np.clip(0.5 + (below_skull_mm + DURA_MM) / edge_mm, 0, 1)
    shares["dura"] = np.clip(shares["skull"] - (1 - lining), 0, 1)
    shares["skull"] -= shares["dura"]
    x, _, z = grid.points().T.reshape(3, *grid.shape)
    outside_mm = np.maximum(
        np.hypot(x, below_skull_mm - SINUS_RADIUS_MM / 2) - SINUS_RADIUS_MM,
        np.maximum(HALF_THICKNESS_MM - sample(head.height, grid), -z),
    )
    sinus = np.clip(0.5 - outside_mm / edge_mm, 0, 1).astype(np.float32)
    return {name: share * (1 - sinus) for name, share in shares.items()} | {"sinus": sinus}


def write_tissue_truth(session: Session, grid: Grid, shares: dict[str, Array]) -> None:
    def write(name: str, data: Array, units: str) -> None:
        path = TRUTH / session.subject / f"{session.subject}_{name}.nii.gz"
        session.folder.image(path, Volume(data, grid.affine), {"Units": units})

    for name, column, units in (("T1map", 1, "s"), ("R2starmap", 2, "1/s")):
        data = np.full(grid.shape, np.nan, np.float32)
        for tissue, share in shares.items():
            data[share > 0.99] = TISSUES[tissue][column]
        write(name, data, units)
    for name in ("dura", "sinus"):
        write(name, shares[name], "1")


def transmit_field(session: Session) -> Blobs:
    """B1, which is high near the head's centre and low at its edge. Its map is written too."""
    error, size_mm = session.scanner.options.b1_error, session.scanner.head.semi_axes_mm
    centre_mm = np.array([[0.15, -0.1, 0.1]]) * size_mm
    field = Blobs(centre_mm, 0.5 * size_mm[:1], np.array([2 * error]), 1 - error)
    if error:
        grid = centered_grid(size_mm + 6, B1_VOXEL_MM)
        percent = Volume(100 * field.on(grid), grid.affine)
        session.folder.image(session.name("fmap", "TB1map.nii.gz"), percent, {"Units": "percent"})
    return field


def acquire(
    session: Session,
    grid: Grid,
    protocol: Protocol,
    shares: dict[str, Array],
    transmit: Blobs,
    rng: np.random.Generator,
) -> dict[tuple[int, int], Array]:
    """Complex images by inversion and echo, both counted from 0."""
    scanner, b1 = session.scanner, transmit.on(grid)
    levels = np.linspace(0.4, 1.6, 61)
    density, t1_s, rate = np.array(list(TISSUES.values())).T
    signals = pulse_by_pulse(protocol, t1_s[:, None], levels)
    gain, field_hz = SCALE * scanner.coil.on(grid), scanner.field_hz.on(grid)
    images = {}
    for train, echo in [(0, 0), *((1, echo) for echo in range(len(protocol.echoes_s)))]:
        echo_s = protocol.echoes_s[echo]
        by_tissue = signals[train] * (density * np.exp(-rate * echo_s))[:, None]
        image = sum(
            shares[name] * np.interp(b1, levels, row)
            for name, row in zip(TISSUES, by_tissue, strict=True)
        )
        # The coil adds a phase of its own, which must cancel between the inversions.
        phase = 2 * np.pi * field_hz * echo_s + 9 * gain / SCALE
        noise = rng.normal(0, THERMAL_SD * scanner.options.noise, (*grid.shape, 2)) @ [1, 1j]
        images[train, echo] = (image * gain * np.exp(1j * phase) + noise).astype(np.complex64)
    return images
