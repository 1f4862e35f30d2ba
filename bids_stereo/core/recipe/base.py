"""The rules that all settings share."""

from typing import Annotated, Any, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, field_validator

LARGEST_NUMBER = 1e10  # above the range of 32-bit images
MOST_DRAWS = 100_000
MOST_DEPTHS = 100
MOST_EVENTS = 20_000  # of a run
MOST_CONDITIONS = 1_000
SHORTEST_DRIFT_S = 4.0  # a smaller value is a frequency, and would remove every signal


def _check_numbers(value: object) -> None:
    if isinstance(value, bool):
        raise ValueError("true and false do not belong here")
    if isinstance(value, int | float) and abs(value) > LARGEST_NUMBER:
        raise ValueError(f"the limit for any number is {LARGEST_NUMBER:g}")
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            _check_numbers(item)


def _checked_path(text: str) -> str:
    if any(character < " " for character in text):
        raise ValueError("a backslash in double quotes begins an escape; write paths with /")
    if len(text) > 1000 or any(len(part.encode()) > 255 for part in text.split("/")):
        raise ValueError("no path is so long")
    return text


PathText = Annotated[str, AfterValidator(_checked_path)]


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _plain_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        """pydantic would take true for 1."""
        kind = cls.model_fields[str(info.field_name)].annotation
        inner = (kind, *get_args(kind))
        is_table = any(isinstance(each, type) and issubclass(each, BaseModel) for each in inner)
        if not (is_table or kind in (bool, dict[str, Any])):
            _check_numbers(value)
        return value
