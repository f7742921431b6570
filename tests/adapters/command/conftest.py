import pytest
from support.driving import drivers
from support.prometheus_target import Target

DEFAULTS = {
    "knobs": "{ x = { low = 0, high = 100, start = 50 } }",
    "apply": '[{ file = "x.conf", template = "{{x}}" }]',
    "loss": '{ command = ["cat", "x.conf"], interval_seconds = 0.01 }',
    "settle_seconds": 0,
}


@pytest.fixture
def loop():
    """A loop's config, from any keys that differ from the defaults."""

    def text(name="a", **keys):
        lines = "".join(f"{key} = {value}\n" for key, value in (DEFAULTS | keys).items())
        return f'[[loop]]\nname = "{name}"\nadapter = "command"\n{lines}'

    return text


@pytest.fixture
def drive(tmp_path):
    yield from drivers(tmp_path)


@pytest.fixture
def target():
    with Target() as target:
        yield target
