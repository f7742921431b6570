"""Measures the figures in the docs. Run with `make bench`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))  # the servers and systems in tests/support
