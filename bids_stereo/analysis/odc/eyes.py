"""From a run's events to the eye that each one stimulates."""

from dataclasses import replace

from bids_stereo.core.events import Events

COLUMN = "eye"
LEFT, RIGHT = EYES = ("left", "right")
LEFT_MINUS_RIGHT = {LEFT: 1.0, RIGHT: -1.0}
_IN_COLUMN = {"left": LEFT, "l": LEFT, "right": RIGHT, "r": RIGHT}
_AS_TRIAL_TYPE = {"eye_l": LEFT, "eye_r": RIGHT}
_REST = dict.fromkeys(("rest", "baseline", "blank", "fixation", "none"))


def with_eyes(events: Events) -> Events | None:
    """The events with an eye column in one spelling, or None if they do not speak of eyes.

    Any other value of that column, such as "both", stays a condition of its own. So does any
    other trial type, where the trial types name the eyes. Rest becomes no condition: with a
    regressor of its own, it would leave no baseline to measure the eyes against.
    """
    given, spellings = events.columns.get(COLUMN, ()), _IN_COLUMN
    if not any(given):
        given, spellings = events.columns.get("trial_type", ()), _AS_TRIAL_TYPE
        if not any(text and text.lower() in spellings for text in given):
            return None
        # A button press named left is no eye.
        given = tuple(f"trial_type {text}" if text in EYES else text for text in given)
    eyes = tuple(text and (spellings | _REST).get(text.lower(), text) for text in given)
    return replace(events, columns={**events.columns, COLUMN: eyes})


def eyes_shown(events: Events | None) -> set[str]:
    named = with_eyes(events) if events else None
    return set(EYES).intersection(named.columns[COLUMN]) if named else set()
