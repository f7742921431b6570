"""Through the real daemon, with the shipped nginx example among others."""

import json
import sys

import pytest
from support import eventually
from support.nginx import NginxSite

SECRET = b"# caf\xe9 hunter2\r\n"
FAST = {"window": "{ seconds = 0.02 }"}


def bowl(best):
    command = ["awk", f"{{ print 100 + ($1 - {best}) ^ 2 }}", "x.conf"]
    return f"{{ command = {json.dumps(command)}, interval_seconds = 0.01 }}"


def test_it_finds_the_best_value_while_another_loop_hangs_and_leaves_a_bound(daemon, loop, tmp_path):
    (tmp_path / "x.conf").write_text("100")
    hang = json.dumps([sys.executable, "-c", "import time; time.sleep(60)", "{{x}}"])
    stuck = loop("stuck", apply=f"[{{ command = {hang}, timeout_seconds = 0.5 }}]")
    daemon.start(loop(loss=bowl(40), **FAST) + stuck)
    eventually(lambda: abs(daemon.metric("knob_estimate", loop="a") - 40) < 5, 90)
    eventually(lambda: "took over 0.5 s, and was killed" in daemon.log)
    daemon.stop()
    assert (tmp_path / "x.conf").read_text() == "100"


def test_the_original_survives_kills_and_stays_out_of_the_state(daemon, loop, tmp_path):
    (conf := tmp_path / "x.conf").write_bytes(b"70\r\n" + SECRET)
    daemon.configure(loop(loss='{ command = ["echo", "1"], interval_seconds = 0.01 }', **FAST))
    for _ in range(2):
        daemon.start()
        eventually(lambda: daemon.metric("samples_total") > 2 and SECRET not in conf.read_bytes())
        daemon.kill()
    assert "hunter2" not in (daemon.state / "a.json").read_text() + daemon.log
    daemon.start()
    eventually(lambda: daemon.metric("samples_total"))
    daemon.stop()
    assert conf.read_bytes() == b"70\r\n" + SECRET
    assert not list(tmp_path.glob(".x.conf.trimtab-" + "?" * 32))


def test_it_yields_to_an_operators_edit(daemon, loop, tmp_path):
    (conf := tmp_path / "x.conf").write_text("70")
    daemon.start(loop(loss=bowl(40), window="{ seconds = 0.3 }"))
    eventually(lambda: conf.read_text() != "70")

    def edit_is_noticed():  # an edit that lands in the instant of a write is lost, so it is made again
        if conf.read_text() != "33 # mine":
            conf.write_text("33 # mine")
        return f"someone has changed {conf}" in daemon.log

    eventually(edit_is_noticed)
    daemon.stop()
    assert conf.read_text() == "33 # mine"


def test_a_probe_that_raises_the_error_rate_is_cut(daemon, loop, tmp_path):
    (tmp_path / "x.conf").write_text("70")
    errors = '{ command = ["awk", "{ print ($1 < 60) / 2 }", "x.conf"], interval_seconds = 0.01 }'
    daemon.start(loop(loss=bowl(0), error_rate=errors, guard="{ max_error_rate = 0.1 }", **FAST))
    eventually(lambda: "50.00% of jobs failed, over the limit" in daemon.log)
    assert daemon.metric("knob_estimate") > 50


@pytest.fixture
def nginx(tmp_path):
    # A gap that a busy machine cannot hide, with no overload.
    site = NginxSite(tmp_path, {"a": 0.002, "b": 0.3}, workers=100, range_ms=600, settle_seconds=0.4)
    site.loop = site.loop.replace("least = 30", "least = 10")
    yield site
    site.close()


def share_of_a(daemon):
    return daemon.metric("knob_estimate", knob="weights.a")


def test_the_nginx_example_holds_when_idle_tunes_under_load_and_outlives_a_restart(daemon, nginx):
    original = nginx.upstream.read_bytes()
    daemon.start(nginx.start().loop)
    eventually(lambda: daemon.metric("ignored_total", cause="idle") > 1)
    assert (nginx.upstream.read_bytes(), daemon.metric("samples_total")) == (original, 0)

    nginx.load(120)
    eventually(lambda: share_of_a(daemon) > 0.65, 150)
    before = [server.requests for server in nginx.servers.values()]
    eventually(lambda: nginx.servers["a"].requests > before[0] + 100)
    assert 0 < nginx.servers["b"].requests - before[1] < 100

    nginx.nginx.stop()
    eventually(lambda: "nginx exited with status 1" in daemon.log, 90)
    nginx.nginx.start()
    samples = daemon.metric("samples_total")
    eventually(lambda: daemon.metric("samples_total") > samples + 1, 60)
    daemon.stop()
    assert "someone" not in daemon.log
    assert nginx.upstream.read_bytes() == original


@pytest.mark.parametrize("fault", [503, "hang"])
def test_in_the_nginx_example_a_server_that_fails_fast_or_hangs_costs(drive, nginx, fault):
    nginx.servers["b"].fault = fault
    nginx.start().load(50)
    (driver := drive(nginx.loop)).apply(weights={"a": 0.1, "b": 0.9})
    # A healthy answer takes milliseconds. nginx soon shuns a hung server, so not all of a window's take the 2 s.
    driver.until(lambda sample: isinstance(sample, float) and sample > 0.25)


def test_a_file_that_nginx_rejects_is_not_left_behind(daemon, nginx, tmp_path):
    original, template = nginx.upstream.read_bytes(), tmp_path / "upstream.template"
    template.write_text(template.read_text().replace("weight=", "wieght="))
    nginx.start().load(80)
    daemon.start(nginx.loop)
    eventually(lambda: 'invalid parameter "wieght' in daemon.log)
    daemon.stop()
    assert nginx.upstream.read_bytes() == original
