"""An image's metadata: its sidecars, merged from the top down, and then the recipe's overrides."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_stereo.core.errors import Problem, StereoError
from bids_stereo.core.space import PHASE_DIRECTIONS, Grid, PhaseEncoding
from bids_stereo.io.plan.index import File, Index, rule_matches
from bids_stereo.io.text import parse_number, read_json

OR_OVERRIDE = "in the sidecar, or with an [[override]] in the recipe."
_SHORTEST_READOUT_S = 0.002  # one echo spacing is about 0.001 s at most


def as_number(value: object) -> float | None:
    """A finite JSON number, or text that spells one."""
    number = isinstance(value, int | float | str) and not isinstance(value, bool)
    return parse_number(str(value)) if number else None


def _fold(key: str) -> str:
    return key.strip().lower()


@dataclass(frozen=True)
class Metadata:
    """Keys match in any letter case; null and "n/a" count as absent."""

    file: File
    values: dict[str, Any]
    sources: dict[str, Path | None]  # the sidecar that gave each key; None for the recipe

    def get(self, key: str) -> Any:
        value = self.values.get(_fold(key))
        return None if value in ("n/a", "") else value

    def overridden(self, key: str) -> bool:
        return self.sources.get(_fold(key), self.file.path) is None

    def source(self, key: str) -> Path:
        return self.sources.get(_fold(key)) or self.file.path

    def error(self, key: str, cause: str, remedy: str = "") -> StereoError:
        return StereoError(self.source(key), cause, remedy or f"Set {key} {OR_OVERRIDE}")

    def warning(self, key: str, cause: str, remedy: str = "") -> Problem:
        return Problem(str(self.source(key)), cause, remedy)

    def number(self, key: str) -> float | None:
        value = self.get(key)
        number = as_number(value)
        if value is not None and number is None:
            raise self.error(key, f"{key} is {value!r:.40}, which is not a plain number.")
        return number

    def flag(self, key: str) -> bool | None:
        value = self.get(key)
        if value is not None and str(value).lower() not in ("true", "false"):
            raise self.error(key, f"{key} is {value!r:.40}, but must be true or false.")
        return None if value is None else str(value).lower() == "true"

    def texts(self, key: str) -> tuple[str, ...]:
        """A value that may be one string or a list of them."""
        value = self.get(key)
        items = [] if value is None else value if isinstance(value, list) else [value]
        if not all(isinstance(item, str) for item in items):
            raise self.error(key, f"{key} must be a string or a list of strings.")
        return tuple(item.strip() for item in items if item.strip())


def read_metadata(index: Index, file: File) -> Metadata:
    values: dict[str, Any] = {}
    sources: dict[str, Path | None] = {}
    for rank in index.inherited(file, file.suffix, ".json"):
        given: dict[str, Any] = {}
        for sidecar in rank:
            for key, value in read_json(sidecar.path).items():
                if given.get(_fold(key), value) not in (value,):
                    names = " and ".join(other.name for other in rank)
                    cause = f"{key} has two different values in {names}."
                    raise StereoError(sidecar.path, cause, "Keep one.")
                given[_fold(key)], sources[_fold(key)] = value, sidecar.path
        values |= given
    for rule in index.recipe.override:
        if rule_matches(rule, file.relative):
            for key, value in rule.metadata.items():
                values[_fold(key)], sources[_fold(key)] = value, None
    return Metadata(file, values, sources)


def _readout_s(metadata: Metadata, lines: int) -> tuple[str, float] | None:
    """The total readout time and the key that gave it; measured keys go before estimated ones."""
    for prefix in ("", "Estimated"):
        key = f"{prefix}TotalReadoutTime"
        if (total_s := metadata.number(key)) is not None:
            return key, total_s
        key = f"{prefix}EffectiveEchoSpacing"
        if (spacing_s := metadata.number(key)) is not None:
            # BIDS: TotalReadoutTime = EffectiveEchoSpacing * (ReconMatrixPE - 1)
            return key, spacing_s * ((metadata.number("ReconMatrixPE") or lines) - 1)
    return None


def _readout_doubts(metadata: Metadata, lines: int, source: str, readout_s: float) -> list[Problem]:
    """A wrong readout time scales the whole correction, and nothing later would show it."""
    if metadata.overridden(source):
        return []
    remedy = f"If it is wrong, set TotalReadoutTime {OR_OVERRIDE}"
    if readout_s < _SHORTEST_READOUT_S:
        cause = f"{source} gives a readout time of {readout_s:g} s, which is short for an EPI."
        return [metadata.warning(source, cause, remedy)]
    with suppress(StereoError):  # these keys are only compared
        if source == "TotalReadoutTime" and (spacing_s := metadata.number("EffectiveEchoSpacing")):
            implied_s = spacing_s * ((metadata.number("ReconMatrixPE") or lines) - 1)
            if not math.isclose(implied_s, readout_s, rel_tol=0.2):
                cause = (
                    f"TotalReadoutTime is {readout_s:.4g} s, which is used, but "
                    f"EffectiveEchoSpacing gives {implied_s:.4g} s."
                )
                return [metadata.warning(source, cause, remedy)]
    return []


def read_encoding(
    metadata: Metadata, grid: Grid, twin: Metadata | None = None
) -> tuple[PhaseEncoding, list[Problem]]:
    """An EPI's phase encoding, and a note if its readout time had to be derived.

    ``twin`` is the same protocol reversed. It may lend its readout time, which cancels between
    estimating a field from the two and correcting one of them.
    """
    key = "PhaseEncodingDirection"
    direction = metadata.get(key)
    if direction not in PHASE_DIRECTIONS:
        state = "is missing" if direction is None else f"is {direction!r:.20}"
        if direction is None and metadata.get("PhaseEncodingAxis"):
            state += ", and PhaseEncodingAxis gives no polarity"
        legal = ", ".join(PHASE_DIRECTIONS)
        raise metadata.error(key, f"{key} {state}; its legal values are {legal}.")
    lines = grid.shape["ijk".index(direction[0])]
    own = _readout_s(metadata, lines)
    readout = own or (_readout_s(twin, lines) if twin else None)
    if readout is None:
        cause = "Neither TotalReadoutTime nor EffectiveEchoSpacing is given."
        raise metadata.error("TotalReadoutTime", cause)
    source, readout_s = readout
    if not 0 < readout_s <= 1:
        cause = f"{source} gives a readout time of {readout_s:g} s; it must be in seconds, 0 to 1."
        raise metadata.error(source, cause)
    notes = _readout_doubts(metadata, lines, source, readout_s) if own else []
    if not own or source != "TotalReadoutTime":
        origin = source if own else "the run's reversed scan"
        cause = f"TotalReadoutTime is missing; {readout_s:.4g} s is taken from {origin}."
        notes.append(metadata.warning(source, cause))
    return PhaseEncoding(direction, readout_s), notes
