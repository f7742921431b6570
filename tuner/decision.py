"""What a tuner decided, and why."""

from collections.abc import Callable


class Decision:
    """`action` is one word, for programs and metrics. `reason` is one sentence, for people."""

    __slots__ = ("_reason", "action")

    def __init__(self, action: str, reason: str | Callable[[], str]) -> None:
        self.action = action
        # Wording a step costs about as much as taking it, so it waits for a reader.
        self._reason = reason

    @property
    def reason(self) -> str:
        return self._reason if isinstance(self._reason, str) else self._reason()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Decision) and (self.action, self.reason) == (other.action, other.reason)

    def __hash__(self) -> int:
        return hash((self.action, self.reason))

    def __str__(self) -> str:
        return f"{self.action}: {self.reason}"

    def __repr__(self) -> str:
        return f"Decision({self.action!r}, {self.reason!r})"
