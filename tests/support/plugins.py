"""Adapters as another package would write them."""

import asyncio
import os
import time
from pathlib import Path

from trimtab import Range, Shares
from trimtab.adapters import Adapter, LoopConfig, Reversible

ENTRY_POINTS = {
    "bowl": "support.plugins:Bowl",
    "dial": "support.plugins:Dial",
    "broken": "support.absent:Adapter",
    "alien": "pathlib:Path",
}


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


class Dial(Reversible):
    """A number in a file, best at 30."""

    class Config(LoopConfig):
        file: str
        high: float = 100.0

    def knobs(self):
        return {"x": Range(0, self.config.high)}

    async def read(self):
        return {"x": float(Path(self.config.file).read_text())}

    async def apply(self, trial):
        Path(f"{self.config.file}.new").write_text(repr(trial.values["x"]))
        Path(f"{self.config.file}.new").replace(self.config.file)

    async def collect(self, trial):
        if Path(f"{self.config.file}.block").exists():
            time.sleep(1000)
        return [1 + (((await self.read())["x"] - 30) / 50) ** 2]


def dial_loop(file, name="dial", extra=""):
    return f'\n[[loop]]\nname = "{name}"\nadapter = "dial"\nfile = "{file}"\nwindow = {{ seconds = 0.01 }}\n{extra}\n'
