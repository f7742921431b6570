"""`status`, `pause`, `resume`, `reset`, `journal`, `--observe` and reloading, on a real daemon."""

import json
import signal
import subprocess

import pytest
from support import TRIMTAB, eventually, trimtab
from support.daemon import POOL, fetch
from support.plugins import bowl_loop, dial_loop


@pytest.fixture
def tuned(daemon, dial):
    daemon.start(dial_loop(dial))
    eventually(lambda: is_tuned(daemon))


def is_tuned(daemon):
    return abs(daemon.metric("knob_estimate", loop="dial") - 30) < 3 and daemon.metric("samples_total", loop="dial")


def stays(daemon, dial):
    before = dial.stat().st_mtime_ns
    daemon.goes_on()
    assert dial.stat().st_mtime_ns == before
    return float(dial.read_text())


@pytest.mark.usefixtures("tuned")
def test_status_shows_the_state_setting_benefit_and_reason(daemon):
    eventually(
        lambda: daemon.metric("benefit_ratio", bound="high") and daemon.metric("benefit_ratio", bound="high") < 1
    )
    status = daemon.status()
    assert (status["state"], status["original"], status["benefit"]["source"]) == ("tuning", {"x": 80}, "measured")
    assert status["benefit"]["ratio"] == pytest.approx(0.5, abs=0.15)
    for arguments in [daemon.config], ["--config", daemon.config, "--loop", "dial"], []:
        header, _, row = trimtab("status", *arguments, cwd=daemon.folder).stdout.splitlines()
        assert (header.split()[:3], row.split()[:3]) == (["Loop", "State", "Setting"], ["dial", "tuning", "x"])
        assert "better, measured" in row
    assert json.loads(fetch(daemon.url.replace("metrics", "health"))) == {"status": "ok", "loops": {"dial": "tuning"}}


@pytest.mark.usefixtures("tuned")
def test_watching_outlasts_the_daemon(daemon):
    with subprocess.Popen([TRIMTAB, "status", daemon.config, "--watch"], stdout=subprocess.PIPE, text=True) as watch:
        try:
            assert any("tuning" in line for line in watch.stdout)
            daemon.stop()
            assert any("no daemon answers" in line for line in watch.stdout)
        finally:
            watch.kill()


@pytest.mark.usefixtures("tuned")
def test_a_pause_holds_the_best_setting_and_survives_kill_9_and_a_restart(daemon, dial):
    assert daemon.status("pause")["state"] == "paused"
    best = stays(daemon, dial)
    assert best == pytest.approx(30, abs=5)
    daemon.kill()
    assert (stays(daemon.start(), dial), daemon.state_of("dial")) == (best, "paused")
    daemon.stop()
    assert (stays(daemon.start(), dial), daemon.state_of("dial")) == (80, "paused")
    assert daemon.status("resume")["estimate"] == {"x": best}
    eventually(lambda: float(dial.read_text()) < 40)


@pytest.mark.usefixtures("tuned")
def test_pausing_at_the_original_and_resetting(daemon, dial):
    daemon.status("pause", "--original")
    assert (stays(daemon, dial), is_tuned(daemon) > 0) == (80, True)
    status = daemon.status("reset")
    assert (status["state"], status["estimate"], status["benefit"]) == ("paused", {"x": 80}, None)
    daemon.status("resume")
    eventually(lambda: is_tuned(daemon))


@pytest.mark.usefixtures("tuned")
def test_a_change_made_during_a_pause_is_kept(daemon, dial):
    daemon.status("pause")
    dial.write_text("61.0")
    daemon.stop()
    assert dial.read_text() == "61.0"
    daemon.start().status("resume")
    eventually(lambda: float(dial.read_text()) < 40)
    daemon.stop()
    assert dial.read_text() == "61.0"


@pytest.mark.parametrize(("on_stop", "left"), [("restore", 80), ("keep", pytest.approx(30, abs=5))])
def test_what_stopping_leaves_even_after_a_crash(daemon, dial, on_stop, left):
    daemon.start(dial_loop(dial, extra=f'guard.on_stop = "{on_stop}"'))
    eventually(lambda: dial.read_text() != "80.0")
    daemon.kill()
    for _ in range(2):
        daemon.start()
        eventually(lambda: is_tuned(daemon))
        assert daemon.metric("knob_original") == 80
        daemon.stop()
        assert float(dial.read_text()) == left


def test_a_pool_is_paused_and_reset_while_its_jobs_go_on(daemon):
    daemon.start(POOL + "quantum = { start = 4 }")
    assert [job.wait() for job in [daemon.submit("true") for _ in range(12)]] == [0] * 12
    paused = daemon.status("pause")
    assert paused["setting"] == paused["estimate"] != {"quantum": 4}
    assert daemon.status("reset")["setting"] == {"quantum": 4}
    assert daemon.submit("true").wait() == 0


def test_observing_changes_nothing(daemon, dial):
    daemon.start(dial_loop(dial) + bowl_loop() + POOL + "quantum = { start = 4 }", "--observe")
    assert stays(daemon, dial) == 80
    assert [job.wait() for job in [daemon.submit("true") for _ in range(12)]] == [0] * 12
    without_model, _, pool = daemon.ask("status")["loops"]
    assert (without_model["state"], without_model["recommendation"]) == ("observing", {})
    assert pool["recommendation"]["quantum"] < pool["setting"]["quantum"] == 4
    assert "nothing to pause" in trimtab("pause", daemon.config).stderr
    written = dial.stat().st_mtime_ns
    daemon.stop()
    assert (dial.stat().st_mtime_ns, daemon.log.count("WARNING")) == (written, 0)


@pytest.mark.usefixtures("tuned")
def test_the_journal_is_bounded_and_keeps_rare_decisions_over_a_restart(daemon):
    daemon.status("pause")
    daemon.status("resume")
    before = daemon.metric("decisions_total")
    eventually(lambda: daemon.metric("decisions_total") > before + 150)
    daemon.stop()
    actions = [entry["action"] for entry in daemon.start().ask("journal")["decisions"]]
    assert (len(actions) < 120, actions.count("pause"), actions[-1] != "pause") == (True, 1, True)
    assert "dial: resume: tuning goes on" in trimtab("journal", daemon.config).stdout


@pytest.mark.usefixtures("tuned")
def test_a_reload_touches_only_the_loops_that_changed(daemon, dial):
    assert "added 1, changed 0, removed 0" in daemon.reload(dial_loop(dial) + POOL)
    samples = daemon.metric("samples_total", loop="dial")
    assert "the old config stays in use" in daemon.reload(dial_loop(dial, extra="hihg = 90"))
    assert (daemon.metric("config_stale"), daemon.submit("true").wait()) == (1, 0)
    assert daemon.metric("samples_total", loop="dial") >= samples > 0
    assert "original setting is back" not in daemon.log

    assert "added 0, changed 1, removed 1" in daemon.reload(dial_loop(dial, extra="high = 90"))
    eventually(lambda: daemon.metric("knob_original"))
    assert (daemon.metric("knob_original"), daemon.metric("config_stale")) == (80, 0)
    assert daemon.metric("knob_estimate") < 55
    daemon.reload(f'state_dir = "other"\n{POOL}')
    assert dial.read_text() == "80.0"
    eventually(lambda: "a change to state_dir" in daemon.log)
    daemon.process.send_signal(signal.SIGHUP)
    daemon.stop()


def test_a_job_outlives_a_reload_of_its_pool(daemon):
    job = daemon.start(POOL).submit("cat", stdin=subprocess.PIPE)
    eventually(lambda: daemon.metric("pool_jobs"))
    daemon.reload(POOL + "queue_limit = 5")
    assert (job.communicate("kept")[0], job.returncode, daemon.submit("true").wait()) == ("kept", 0, 0)


def test_mistakes_are_named(daemon):
    daemon.configure(POOL)
    away = trimtab("status", daemon.config)
    assert (away.returncode, "is `trimtab run` running?" in away.stderr) == (69, True)
    unknown = trimtab("pause", daemon.start().config, "--loop", "job")
    assert (unknown.returncode, 'did you mean "jobs"' in unknown.stderr) == (2, True)
    assert "write --loop jobs" in trimtab("pause", "jobs", "--config", daemon.config).stderr
    assert daemon.state_of("jobs") == "tuning"


def test_a_pause_while_the_system_is_away_takes_effect_when_it_returns(daemon, tmp_path):
    trouble = tmp_path / "trouble"
    daemon.start(bowl_loop(extra=f'trouble_file = "{trouble}"')).goes_on()
    trouble.write_text("fail")
    eventually(lambda: daemon.state_of("bowl") == "down")
    status = daemon.status("pause", "--original")
    assert (status["state"], status["pending"], "the server is away" in status["error"]) == ("down", True, True)
    assert json.loads(fetch(daemon.url.replace("metrics", "health")))["status"] == "degraded"
    trouble.unlink()
    eventually(lambda: daemon.state_of("bowl") == "paused")
    assert daemon.metric("knob_value", knob="x") == 100
