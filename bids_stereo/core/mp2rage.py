"""The MP2RAGE signal model of Marques et al. (2010). The plan checks a sequence with it."""

from dataclasses import dataclass

import numpy as np

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

T1_TABLE_S = np.geomspace(0.05, 10, 1200)
# A lookup must tell these apart: the T1s of white and grey matter at 3 T and 7 T lie around them.
BRAIN_T1_S = (1.0, 1.9)
LEAST_CONTRAST = 0.05


@dataclass(frozen=True)
class Readout:
    """One of the two trains of gradient echoes."""

    inversion_s: float  # from the inversion to the centre of k-space
    flip_deg: float
    excitation_s: float
    shots: tuple[float, float]  # excitations before and after the centre of k-space

    @property
    def start_s(self) -> float:
        return self.inversion_s - self.shots[0] * self.excitation_s

    @property
    def end_s(self) -> float:
        return self.inversion_s + self.shots[1] * self.excitation_s


@dataclass(frozen=True)
class Mp2rageSequence:
    first: Readout
    second: Readout
    preparation_s: float
    efficiency: float = 0.96

    def unified(self, t1_s: Array, b1: float = 1.0) -> Array:
        """The unified signal, -0.5 to 0.5. ``b1`` is the real flip angle over the nominal one."""
        # Mz is gain * (Mz just before the inversion) + offset at every moment of the cycle.
        gain, offset = np.full(np.shape(t1_s), -self.efficiency), np.zeros(np.shape(t1_s))

        def advance(step_s: float, flip_rad: float = 0.0, count: float = 1) -> None:
            nonlocal gain, offset
            decay = np.exp(-step_s / t1_s)
            kept = np.cos(flip_rad) * decay
            gain = gain * kept**count
            offset = offset * kept**count + (1 - decay) * (1 - kept**count) / (1 - kept)

        centres, now_s = [], 0.0
        for train in (self.first, self.second):
            flip_rad = np.radians(train.flip_deg * b1)
            advance(max(train.start_s - now_s, 1e-9))
            advance(train.excitation_s, flip_rad, train.shots[0])
            centres.append((gain * np.sin(flip_rad), offset * np.sin(flip_rad)))
            advance(train.excitation_s, flip_rad, train.shots[1])
            now_s = train.end_s
        advance(max(self.preparation_s - now_s, 1e-9))
        one, two = (slope * offset / (1 - gain) + constant for slope, constant in centres)
        return one * two / (one**2 + two**2)

    def lookup(self, b1: float = 1.0) -> tuple[Array, Array]:
        """Rising signals (n,) and their T1s (n,), on the monotonic part that holds the brain."""
        signal = self.unified(T1_TABLE_S, b1)
        turns = np.flatnonzero(np.diff(signal) >= 0)
        middle = np.searchsorted(T1_TABLE_S, np.mean(BRAIN_T1_S))
        part = slice(
            turns[turns < middle].max(initial=-1) + 1,
            turns[turns >= middle].min(initial=len(signal)) + 1,
        )
        return signal[part][::-1], T1_TABLE_S[part][::-1]

    def check(self) -> None:
        """Raise Unworkable, naming the BIDS keys, unless T1 can be looked up."""
        remedy = "Correct them; times are in seconds."
        first, second = self.first, self.second
        gaps_s = (first.start_s, second.start_s - first.end_s, self.preparation_s - second.end_s)
        if min(gaps_s) < -1e-6:
            raise Unworkable(
                "InversionTime, NumberShots and RepetitionTimeExcitation put the readouts at "
                f"{first.start_s:.3g} to {first.end_s:.3g} s and {second.start_s:.3g} to "
                f"{second.end_s:.3g} s, which do not follow each other within the "
                f"RepetitionTimePreparation of {self.preparation_s:g} s.",
                remedy,
            )
        signal, t1_s = self.lookup()
        white, grey = np.interp(BRAIN_T1_S, t1_s[::-1], signal[::-1])
        if t1_s[-1] > BRAIN_T1_S[0] or t1_s[0] < BRAIN_T1_S[1] or white - grey < LEAST_CONTRAST:
            raise Unworkable(
                "With this InversionTime, FlipAngle and RepetitionTimePreparation the signal does "
                "not fall steadily from white to grey matter, so it cannot be inverted.",
                remedy,
            )
