import gc
import json
import os
import signal
import subprocess
import sys
import threading
from collections import Counter

import pytest
from support import eventually

from trimtab.adapters.celery import QueueRouter


def dealt(router, count=1000):
    return Counter(router("work", (), {}, {})["queue"] for _ in range(count))


def test_it_uses_its_own_weights_and_then_the_published_shares(site):
    site.route({"a": 3, "b": 1})
    assert dealt(site.router) == pytest.approx({"a": 750, "b": 250}, abs=3)
    site.set_shares('{"b": 2, "unlisted": 5}')
    eventually(lambda: site.router.shares == {"a": 0, "b": 1})
    site.send(0)
    assert (site.records.llen("a"), site.records.llen("b")) == (0, 1)


def test_it_leaves_other_tasks_alone(site):
    site.route(["a", "b"])
    site.app.send_task("other")
    site.send(0, queue="named")
    assert [site.records.llen(queue) for queue in ("celery", "named", "a", "b")] == [1, 1, 0, 0]


def test_it_keeps_its_place_when_the_shares_change(site):
    router, counts = QueueRouter(site.app, "tasks", ["a", "b"], tasks="w*"), Counter()
    for change in range(500):
        router._use({"a": 0.99 - change * 1e-7, "b": 0.01 + change * 1e-7})
        counts += dealt(router, 2)
    assert counts["b"] == pytest.approx(10, abs=3)


def test_it_keeps_its_shares_while_the_broker_hangs_or_is_gone_and_then_catches_up(site, caplog):
    site.route(["a", "b"])
    site.set_shares('{"a": 1}')
    eventually(lambda: dealt(site.router) == {"a": 1000})
    site.redis.signal(signal.SIGSTOP)
    assert dealt(site.router, 100_000) == {"a": 100_000}
    assert set(dealt(QueueRouter(site.app, "tasks", ["a", "b"], tasks="*"))) == {"a", "b"}
    site.redis.stop()
    eventually(lambda: "the last are kept" in caplog.text)
    site.redis.start()
    assert dealt(site.router) == {"a": 1000}
    site.set_shares('{"b": 1}')
    eventually(lambda: dealt(site.router) == {"b": 1000})
    assert site.redis.password not in caplog.text


def test_it_follows_the_shares_after_a_fork(site):
    script = """
import os, sys, time
from celery import Celery
from trimtab.adapters.celery import QueueRouter

def wait_for(queue):
    while {router("work", (), {}, {})["queue"] for _ in range(9)} != {queue}:
        time.sleep(0.01)
    print(queue, flush=True)

router = QueueRouter(Celery(broker=sys.argv[1]), "tasks", ["a", "b"], tasks="work")
wait_for("a")
os.wait() if os.fork() else wait_for("b")
"""
    site.set_shares('{"a": 1}')
    command = [sys.executable, "-c", script, site.redis.url]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as producer:
        try:
            assert producer.stdout.readline() == "a\n"
            site.set_shares(json.dumps({"b": 1}))
            assert producer.communicate(timeout=30)[0] == "b\n"
        finally:
            if producer.poll() is None:
                os.killpg(producer.pid, signal.SIGKILL)


def test_its_thread_ends_with_it(site):
    before = set(threading.enumerate())
    dealt(QueueRouter(site.app, "tasks", ["a", "b"], tasks="*"), 1)
    gc.collect()
    eventually(lambda: set(threading.enumerate()) <= before)


@pytest.mark.parametrize(
    ("queues", "tasks"), [("ab", "*"), (["a"], "*"), (["a", "a"], "*"), ({"a": 0, "b": 0}, "*"), (["a", "b"], [])]
)
def test_bad_arguments_are_refused_at_once(queues, tasks):
    with pytest.raises(ValueError, match=r"queue|tasks"):
        QueueRouter(None, "tasks", queues, tasks=tasks)
