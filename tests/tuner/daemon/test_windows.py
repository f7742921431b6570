import asyncio

import pytest
from support.plugins import Bowl, BowlConfig

from trimtab.daemon import windows


def tuning(adapter_class=Bowl, **keys):
    return windows.WindowedTuning(adapter_class(BowlConfig.model_validate({"name": "a", "adapter": "bowl", **keys})))


def decisions(tuning, count):
    async def main():
        await tuning.open()
        return [await tuning.next_decision() for _ in range(count)]

    return asyncio.run(main())


def test_a_window_is_the_mean_of_enough_usable_samples():
    batches = iter([[1, None], [], [float("inf"), 2, 6], [10, 10, 10]])

    class Scripted(Bowl):
        async def collect(self, trial):
            return next(batches)

    assert "losses of 3 and 10" in decisions(tuning(Scripted, window={"samples": 3}), 2)[1].reason


def test_silence_moves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "LEAST_PATIENCE_SECONDS", 0.02)
    (tmp_path / "trouble").write_text("silence")
    silent = tuning(window={"seconds": 0.001}, trouble_file=str(tmp_path / "trouble"))
    assert {decision.action for decision in decisions(silent, 4)} == {"skip"}
    assert silent.estimate["x"] == 100


def test_a_call_that_hangs_is_cut_off(tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "CALL_SECONDS", 0.05)
    (tmp_path / "trouble").write_text("hang")
    with pytest.raises(TimeoutError, match=r"apply\(\) took over"):
        decisions(tuning(trouble_file=str(tmp_path / "trouble")), 1)
