"""What happened during a run."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Events:
    """Events in seconds from the start of the first stored volume. A duration of 0 is an impulse.

    ``columns`` holds the file's other columns as text, one entry an event, None for n/a.
    """

    onsets_s: tuple[float, ...]
    durations_s: tuple[float, ...]
    columns: Mapping[str, tuple[str | None, ...]]

    def __len__(self) -> int:
        return len(self.onsets_s)
