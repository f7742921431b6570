import pytest
from hypothesis import Phase, settings
from support.daemon import Daemon
from support.jobs import HeldJob
from support.plugins import environment_with_plugins

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture
def daemon(tmp_path):
    """Not started yet."""
    daemon = Daemon(tmp_path, environment_with_plugins(tmp_path))
    yield daemon
    daemon.clean_up()


@pytest.fixture
def held_job(tmp_path):
    jobs = []

    def new(prelude=""):
        jobs.append(HeldJob(tmp_path / f"job{len(jobs)}", prelude))
        return jobs[-1]

    yield new
    for job in jobs:
        job.clean_up()
