"""Adapters as another package would write them."""

import asyncio
import os
from pathlib import Path

from trimtab import Range, Shares
from trimtab.adapters import Adapter, LoopConfig

ENTRY_POINTS = {"bowl": "support.plugins:Bowl", "broken": "support.absent:Adapter", "alien": "pathlib:Path"}


class BowlConfig(LoopConfig):
    high: float = 100.0
    trouble_file: str = "/nonexistent"
    password: str = ""


class Bowl(Adapter):
    """Best at x = 30. While the trouble file exists, its text says how to misbehave."""

    Config = BowlConfig

    def knobs(self):
        return {"x": Range(0, self.config.high, start=self.config.high), "split": Shares(["a", "b"])}

    async def apply(self, trial):
        path = Path(self.config.trouble_file)
        self.trouble = path.read_text() if path.exists() else ""
        if self.trouble == "fail":
            raise ConnectionError("the server\nis away")
        if self.trouble == "hang":
            await asyncio.Event().wait()

    async def collect(self, trial):
        if self.trouble == "silence":
            return [None, float("nan")]
        return [(trial.values["x"] - 30) ** 2 + 1000 * (trial.values["split"]["a"] - 0.7) ** 2]


def environment_with_plugins(folder):
    info = folder / "plugins" / "plugins-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugins\nVersion: 1.0\n")
    entries = "".join(f"{name} = {target}\n" for name, target in ENTRY_POINTS.items())
    (info / "entry_points.txt").write_text(f"[trimtab.adapters]\n{entries}")
    return os.environ | {"PYTHONPATH": f"{info.parent}:{Path(__file__).parents[1]}"}


def bowl_loop(name="bowl", extra=""):
    return f'\n[[loop]]\nname = "{name}"\nadapter = "bowl"\nwindow = {{ seconds = 0.001 }}\n{extra}\n'
