"""Tunes a batch size for a program that reads it from one file and writes its latest latency to another."""

import json
from pathlib import Path

from trimtab import Range, Trial
from trimtab.adapters import Adapter, LoopConfig


class FilesConfig(LoopConfig):
    folder: str


class Files(Adapter):
    Config = FilesConfig

    def knobs(self) -> dict[str, Range]:
        return {"batch": Range(1, 100, start=80, integer=True)}

    async def apply(self, trial: Trial) -> None:
        draft = Path(self.config.folder, "setting.new")
        draft.write_text(json.dumps({"trial": trial.id, **trial.values}))
        draft.replace(draft.with_suffix(".json"))

    async def collect(self, trial: Trial) -> list[float]:
        path = Path(self.config.folder, "report.json")
        if not path.exists():
            return []
        report = json.loads(path.read_text())
        path.unlink()
        # Work that began under an earlier trial says nothing about this one.
        return [report["latency"]] if report["trial"] == trial.id else []
