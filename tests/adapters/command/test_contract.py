import pytest
from support.driving import adapter_from

from trimtab.adapters.contract import AdapterContract


class TestFileAndCommand(AdapterContract):
    @pytest.fixture
    def adapter(self, tmp_path, loop):
        self.file = tmp_path / "x.conf"
        self.file.write_text("20\n")
        return adapter_from(tmp_path, loop())

    def check_in_effect(self, values):
        assert float(self.file.read_text()) == values["x"]


class TestHttp(AdapterContract):
    @pytest.fixture
    def adapter(self, tmp_path, loop, target):
        def api(request):
            self.setting = request.body or self.setting
            return self.setting

        self.setting, target.page, url = "20", api, f'url = "{target.url}"'
        keys = {"apply": f'[{{ {url}, body = "{{{{x}}}}" }}]', "read": f"{{ {url} }}"}
        return adapter_from(tmp_path, loop(**keys, loss='{ command = ["echo", "1"], interval_seconds = 0.01 }'))

    def check_in_effect(self, values):
        assert float(self.setting) == values["x"]
