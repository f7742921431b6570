"""What a loop is doing, and what changes that.

People outrank the loop: nothing but an operator's command leaves `paused` or `yielded`, and nothing leaves `observing`.
An event that a row lacks changes nothing.
"""

from enum import StrEnum


class Mode(StrEnum):
    TUNING = "tuning"
    HOLDING = "holding"
    REVERTED = "reverted"
    YIELDED = "yielded"
    PAUSED = "paused"
    OBSERVING = "observing"


_BY_PEOPLE = {"yield": Mode.YIELDED, "pause": Mode.PAUSED, "resume": Mode.TUNING, "reset": Mode.TUNING}

AFTER: dict[Mode, dict[str, Mode]] = {
    Mode.TUNING: _BY_PEOPLE | {"idle": Mode.HOLDING, "revert": Mode.REVERTED},
    Mode.HOLDING: _BY_PEOPLE | {"wake": Mode.TUNING},
    Mode.REVERTED: _BY_PEOPLE | {"retry": Mode.TUNING},
    Mode.YIELDED: _BY_PEOPLE,
    Mode.PAUSED: {"resume": Mode.TUNING},
    Mode.OBSERVING: {},
}
