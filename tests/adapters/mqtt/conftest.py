import pytest
from support.mqtt import Device, Mosquitto
from support.servers import installed


@pytest.fixture
def broker(tmp_path):
    """Not started yet."""
    installed("mosquitto")
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def device(broker):
    with Device(broker.start().port) as device:
        yield device
