import pytest
from support import eventually
from support.celery_driver import adapter_for
from support.celery_site import Site
from support.servers import installed

from trimtab.adapters.contract import AdapterContract


@pytest.fixture(scope="module")
def busy_site(tmp_path_factory):
    installed("redis-server")
    site = Site(tmp_path_factory.mktemp("site"))
    try:
        site.worker("both", "a,b", size=2).wait()
        site.route(["a", "b"])
        site.load(20, 0.005)
        yield site
    finally:
        site.close()


class TestCelery(AdapterContract):
    @pytest.fixture
    def adapter(self, busy_site):
        self.site = busy_site
        return adapter_for(busy_site, queues=["a", "b"], pool={"high": 4, "cost": 0.01})

    def check_in_effect(self, values):
        eventually(lambda: self.site.router.shares == pytest.approx(values["shares"]))
        eventually(lambda: self.site.workers["both"].processes == values["pool.both@site"])
