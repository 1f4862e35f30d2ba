"""What a user can choose. Only the standard library is imported, so that ``--help`` is quick."""

from dataclasses import dataclass, field, fields
from typing import Any

from bids_stereo.core.errors import ExitCode, StereoError


def _option(default: object, text: str, **limits: tuple[object, ...]) -> Any:
    return field(default=default, metadata={"help": text, **limits})


@dataclass(frozen=True)
class EnergyOptions:
    """Map a population of binocular energy units with bars, as Alvarez et al. (2021) did."""

    units: int = _option(1000, "Complex units in a population.", range=(10, 10_000))
    frames: int = _option(1000, "Random-dot frames at each bar position.", range=(1, 100_000))
    steps: int = _option(100, "Positions of the bar.", range=(20, 1000))
    sizes: int = _option(15, "Number of filter sizes, evenly spaced.", range=(2, 100))
    size_range_deg: tuple[float, float] = _option(
        (0.2, 3.0), "Smallest and largest filter size (horizontal SD), in degrees.", range=(0.1, 5)
    )
    bar_width: float = _option(0.375, "Width of the bar, in filter sizes.", range=(0.1, 2))
    carrier: str = _option(
        "period",
        "What the paper's 'x0.5 to x3.5 the size' sets: the period in filter sizes, as in the "
        "authors' toolbox, or the cycles in one filter size.",
        choices=("period", "cycles"),
    )
    seed: int = _option(0, "Seed of the dots and the populations.", range=(0, 2**32 - 1))

    def __post_init__(self) -> None:
        for option in fields(self):
            if "range" not in option.metadata:
                continue
            low, high = option.metadata["range"]
            given = getattr(self, option.name)
            for value in given if isinstance(given, tuple) else (given,):
                if not low <= value <= high:
                    cause = f"--{option.name.replace('_', '-')} cannot be {value}."
                    remedy = f"Give a value from {low} to {high}."
                    raise StereoError("", cause, remedy, ExitCode.USAGE)
        if self.size_range_deg[0] >= self.size_range_deg[1]:
            cause = "--size-range-deg does not rise."
            raise StereoError("", cause, "Give the smaller size first.", ExitCode.USAGE)
