"""A setting, for people."""

from collections.abc import Mapping
from typing import Any

MOST_SHOWN = 8


def in_words(values: Mapping[str, Any]) -> str:
    parts = [
        f"{name}{f'.{part}' if part else ''} {number:.4g}"
        for name, setting in values.items()
        for part, number in (setting.items() if isinstance(setting, dict) else [("", setting)])
    ]
    return ", ".join(parts[:MOST_SHOWN]) + (f" and {len(parts) - MOST_SHOWN} more" if len(parts) > MOST_SHOWN else "")
