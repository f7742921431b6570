"""Through a real `trimtab run`."""

import signal
from collections import Counter

from support import eventually
from support.daemon import POOL

QUEUES = 'queues = ["fast", "slow"]\nwindow = { seconds = 1, samples = 10 }'
EVEN = {"fast": 0.5, "slow": 0.5}


def two_queues(site, slowness=1):
    site.worker("fast", size=2)
    site.worker("slow", size=2, slowness=slowness)
    site.ready().route(["fast", "slow"])


def share_of_slow(site):
    return site.shares.get("slow", 0.5)


def test_the_slow_queue_gets_less_and_every_task_runs_once_through_a_crash(site, daemon):
    two_queues(site, slowness=8)
    daemon.start(site.loop(QUEUES))
    site.load(30, 0.02)
    eventually(lambda: share_of_slow(site) < 0.25 and daemon.metric("node_capacity", node="slow"), 60)
    assert "can serve about" in daemon.log
    daemon.kill()
    eventually(lambda: abs(site.router.shares["slow"] - share_of_slow(site)) < 1e-9)
    sent = len(site.sent)
    eventually(lambda: len(site.sent) > sent + 20)
    daemon.start()
    eventually(lambda: daemon.metric("node_requests_total"))
    daemon.stop()
    assert site.shares == EVEN
    site.stop_load()
    eventually(lambda: sorted(task.number for task in site.done) == list(site.sent))
    assert site.began == list(site.sent)
    saved = "".join(path.read_text() for path in daemon.state.rglob("*") if path.is_file())
    assert site.redis.password not in daemon.log + saved


def test_a_queue_that_has_no_worker_fails_or_hangs_loses_its_share_and_wins_it_back(site, daemon):
    site.worker("fast", size=2).wait()
    site.route(["fast", "slow"])
    daemon.start(site.loop(QUEUES))
    site.load(70, 0.01)

    def shunned():
        return daemon.metric("node_shunned", node="slow") and share_of_slow(site) < 0.01

    def back():
        return not daemon.metric("node_shunned", node="slow") and share_of_slow(site) > 0.02

    eventually(lambda: shunned() and share_of_slow(site) == 0, 60)
    slow = site.worker("slow", size=2)
    eventually(back, 60)
    for mood in "failing", "hung":
        slow.feel(mood)
        eventually(shunned, 60)
        slow.feel("well")
        eventually(back, 60)
    # A comparison at the original also gives it a share, so only a tuned one shows that it is forgiven.
    eventually(lambda: daemon.metric("knob_estimate", knob="shares.slow") > 0.1, 60)


def test_a_queue_that_is_shunned_during_a_pause_is_explained_when_its_share_moves(site, daemon):
    two_queues(site)
    daemon.start(site.loop(QUEUES))
    daemon.ask("pause")
    site.workers["slow"].feel("failing")
    site.load(30, 0.01)
    eventually(lambda: daemon.metric("node_shunned", node="slow"), 60)
    assert "in a row have failed" not in daemon.log
    daemon.ask("resume")
    eventually(lambda: share_of_slow(site) < 0.01 and "in a row have failed" in daemon.log)


def test_it_goes_on_after_a_broker_restart_and_yields_to_a_person(site, daemon):
    two_queues(site, slowness=4)
    daemon.start(site.loop(QUEUES))
    site.load(30, 0.01)
    eventually(lambda: site.shares)
    site.redis.stop()
    eventually(lambda: daemon.metric("errors_total"))
    site.redis.start()
    requests = daemon.metric("node_requests_total")
    eventually(lambda: site.shares and daemon.metric("node_requests_total") > requests + 30, 60)
    assert "someone" not in daemon.log

    def set_by_hand():  # again, if it fell between the daemon's read and its write
        site.set_shares('{"fast": 1, "slow": 2}')
        return "someone has set shares" in daemon.log

    eventually(set_by_hand)
    daemon.stop()
    assert site.shares == {"fast": 1, "slow": 2}
    assert site.redis.password not in daemon.log


def test_pools_are_probed_at_a_bound_shrunk_when_idle_and_put_back(site, daemon):
    worker = site.worker("a", size=5).wait()
    daemon.start(site.loop("pool = { high = 5, cost = 1 }\nwindow = { seconds = 0.2, samples = 3 }"))
    site.load(40, 0.002, queue="a")
    sizes = Counter()

    def shrunk():
        sizes[daemon.metric("knob_value")] += 1
        return 0 < daemon.metric("knob_estimate") <= 2 and (sizes[1] or sizes[2])

    eventually(shrunk, 90)
    assert set(sizes) <= {0, 1, 2, 3, 4, 5}  # 0 before the first trial
    daemon.stop()
    eventually(lambda: worker.processes == 5)


def test_a_hung_broker_stalls_neither_another_loop_nor_the_exit(site, daemon):
    daemon.start(POOL + site.loop(QUEUES))
    eventually(lambda: daemon.metric("loop_up", loop="tasks"))
    site.redis.signal(signal.SIGSTOP)
    assert daemon.submit("echo", "hello", loop="jobs").communicate(timeout=30)[0] == "hello\n"
    daemon.stop()


def test_observing_recommends_shares_and_changes_nothing(site, daemon):
    two_queues(site, slowness=8)
    site.load(20, 0.02)
    daemon.start(site.loop(QUEUES + "\npool = { high = 4, cost = 1 }"), "--observe")
    eventually(lambda: 0 < daemon.metric("knob_estimate", knob="shares.slow") < 0.3, 60)
    assert (site.shares, site.workers["fast"].processes) == ({}, 2)
    daemon.stop()
    assert site.shares == {}
