"""The contract suite passes a sound adapter, and catches each kind of unsound one."""

import asyncio
import os
import time

import pytest
from support.plant import Plant, bowl
from support.plugins import Bowl, BowlConfig

from trimtab.adapters.contract import AdapterContract


class TestAPlainAdapter(AdapterContract):
    @pytest.fixture
    def adapter(self):
        return Bowl(BowlConfig(name="a", adapter="bowl"))


class Blocks(Bowl):
    async def open(self):
        time.sleep(0.6)


class Silent(Bowl):
    async def collect(self, trial):
        return [None]


class Wordy(Bowl):
    async def collect(self, trial):
        return ["0.5"]


class LeavesATask(Bowl):
    async def open(self):
        self.task = asyncio.create_task(asyncio.Event().wait())


class LeaksFiles(Bowl):
    files = ()

    async def open(self):
        self.files += (os.open(os.devnull, os.O_RDONLY),)


class OpensOnce(Bowl):
    opened = False

    async def open(self):
        assert not self.opened
        self.opened = True


class NeverRestores(Plant):
    def __init__(self, config):
        super().__init__(bowl())
        self.setting = getattr(type(self), "left", self.setting)

    async def close(self):
        type(self).left = self.setting

    async def restore(self, original, trial):
        pass


@pytest.mark.parametrize(
    ("unsound", "test"),
    [
        (Blocks, "each_setting_is_applied_and_measured_without_blocking"),
        (Silent, "each_setting_is_applied_and_measured_without_blocking"),
        (Wordy, "each_setting_is_applied_and_measured_without_blocking"),
        (LeavesATask, "closing_lets_go_of_everything"),
        (LeaksFiles, "closing_lets_go_of_everything"),
        (OpensOnce, "it_works_again_after_a_cancelled_call_and_a_close"),
        (NeverRestores, "what_it_found_can_be_put_back_after_a_restart"),
    ],
)
def test_an_unsound_adapter_fails(unsound, test):
    contract, adapter = AdapterContract(), unsound(BowlConfig(name="a", adapter="bowl"))
    contract.patience = contract.longest_stall = 0.5
    with pytest.raises(AssertionError):
        getattr(contract, f"test_{test}")(adapter)
    for file in getattr(adapter, "files", ()):
        os.close(file)
