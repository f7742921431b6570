import pytest
from support import trimtab


@pytest.fixture(scope="module")
def deployed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deployed")
    assert trimtab("deploy", folder).returncode == 0
    return folder
