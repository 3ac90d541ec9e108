"""A monitor's settings for how its input is written."""

from pydantic import Field

from wearcast_models.settings import Strict


class InputSettings(Strict):
    """They stand beside the kind's settings in a `[[monitor]]` table."""

    columns: dict[str, str | int] = Field(default_factory=dict)
    """The user's header, or position from 1, for each of the kind's input names."""
