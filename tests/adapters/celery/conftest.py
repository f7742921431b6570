import pytest
from support.celery_site import Site
from support.servers import installed


@pytest.fixture
def site(tmp_path):
    """Redis and a producer, with no worker yet."""
    installed("redis-server")
    site = Site(tmp_path, password="hunter2")
    yield site
    site.close()
