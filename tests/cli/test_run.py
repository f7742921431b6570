"""`trimtab run` as a real process."""

import json
import re
import signal
import socket
import stat

import pytest
from support import eventually, trimtab
from support.daemon import POOL, scrape, total
from support.plugins import bowl_loop

from trimtab import Tuner


def has_converged(daemon, loop="bowl"):
    return abs(daemon.metric("knob_estimate", loop=loop, knob="x") - 30) < 2


def learned(path):
    return json.loads(path.read_text())["tuner"]["tuner"]


def refusal(daemon):
    result = trimtab("run", daemon.config, env=daemon.env)
    assert (result.returncode, "Traceback" in result.stderr) == (2, False)
    return result.stderr


def test_several_loops_tune_log_and_show_metrics(daemon):
    daemon.start(POOL + bowl_loop(extra='password = "hunter2"'))
    eventually(lambda: has_converged(daemon))
    samples = scrape(daemon.url)
    shown = {(s.labels["loop"], s.labels["knob"]) for s in samples if s.name == "trimtab_knob_value"}
    assert shown == {("jobs", "quantum"), ("bowl", "x"), ("bowl", "split.a"), ("bowl", "split.b")}
    assert total(samples, "loop_up") == 2
    daemon.stop()
    saved = (daemon.state / "bowl.json").read_text()
    told = re.findall(" bowl: (?:probe|step|jump|skip|hold: (?:x|split)|shift)", daemon.log)
    assert len(told) == learned(daemon.state / "bowl.json")["progress"]["told"]
    assert re.search(r"bowl: step: x [\d.]+ -> [\d.]+: the probes gave losses of", daemon.log)
    assert "hunter2" not in saved + daemon.log + str(samples)
    assert stat.S_IMODE((daemon.state / "bowl.json").stat().st_mode) == 0o600


def test_ctrl_c_stops_it_cleanly(daemon):
    daemon.start(POOL).process.send_signal(signal.SIGINT)
    assert daemon.process.wait() == 0
    assert sorted(path.name for path in daemon.state.iterdir()) == ["jobs.json", "lock"]


def test_a_failing_loop_recovers_and_stalls_no_other(daemon, tmp_path):
    (trouble := tmp_path / "trouble").write_text("fail")
    daemon.start(bowl_loop("sick", f'trouble_file = "{trouble}"') + bowl_loop())
    eventually(lambda: has_converged(daemon) and daemon.metric("errors_total", loop="sick") >= 2)
    assert daemon.metric("decisions_total", loop="sick") == 0
    assert "sick: ConnectionError: the server is away; trying again in 1 s" in daemon.log
    trouble.unlink()
    assert eventually(lambda: has_converged(daemon, "sick"))


def test_resumes_after_kill_9_and_keeps_what_fits_new_bounds(daemon, tmp_path):
    daemon.start(bowl_loop())
    path = daemon.state / "bowl.json"
    eventually(lambda: path.exists() and (tuner := learned(path)) and tuner["progress"]["told"] > 100)
    daemon.kill()
    best = Tuner.restore(learned(path)).estimate
    (trouble := tmp_path / "trouble").write_text("silence")
    daemon.start(bowl_loop(extra=f'high = 50\ntrouble_file = "{trouble}"'))
    eventually(lambda: daemon.metric("loop_up"))
    assert "resumed from" in daemon.log
    assert daemon.metric("knob_estimate", knob="x") == pytest.approx(min(best["x"], 50))
    assert daemon.metric("knob_estimate", knob="split.a") == pytest.approx(best["split"]["a"])


def test_a_pool_resumes_its_quantum(daemon):
    daemon.start(POOL + "quantum = { start = 4 }")
    assert [job.wait() for job in [daemon.submit("true") for _ in range(12)]] == [0] * 12
    eventually(lambda: daemon.metric("pool_ended_jobs_total") == 12)
    best = daemon.metric("knob_estimate")
    daemon.stop()
    assert best < 4
    assert daemon.start().metric("knob_estimate") == best


@pytest.mark.parametrize("damage", ["", '{"kind": "Loop", "format": 1, "adapter": "pool", "tuner": {}}', "\0" * 99])
def test_corrupt_state_is_set_aside_and_never_overwritten(daemon, damage):
    daemon.state.mkdir()
    (daemon.state / "jobs.json").write_text(damage)
    (daemon.state / "jobs.json.unusable-1").write_text("older")
    daemon.start(POOL).stop()
    assert "starting afresh" in daemon.log
    assert [(daemon.state / f"jobs.json.unusable-{n}").read_text() for n in (1, 2)] == ["older", damage]


def test_state_from_a_later_release_is_refused_and_left_alone(daemon):
    daemon.state.mkdir()
    (daemon.state / "jobs.json").write_text(later := '{"kind": "Loop", "format": 99}')
    daemon.configure(POOL)
    assert "upgrade trimtab" in refusal(daemon)
    assert (daemon.state / "jobs.json").read_text() == later


def test_tuning_goes_on_when_saving_fails(daemon):
    (daemon.state / ".bowl.json.new").mkdir(parents=True)
    daemon.start(bowl_loop())
    eventually(lambda: has_converged(daemon) and daemon.metric("errors_total", source="save"))
    assert daemon.log.count("cannot save") == 1
    (daemon.state / ".bowl.json.new").rmdir()
    eventually((daemon.state / "bowl.json").exists)


def test_a_second_daemon_is_refused_and_harms_nothing(daemon):
    assert "another trimtab daemon is using" in refusal(daemon.start(POOL))
    assert daemon.submit("true").wait() == 0


def test_a_taken_port_is_named(daemon):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        daemon.config.write_text(f'metrics_listen = "{address}"\n{POOL}')
        assert f"cannot listen on {address}" in refusal(daemon)


def test_a_state_folder_with_a_long_path(daemon):
    assert daemon.start(f'state_dir = "{"deep/" * 30}"\n{POOL}').submit("true").wait() == 0
