import os
import threading
import time
from collections import Counter
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
from support import eventually

from trimtab.adapters.executors import SplitExecutor


def threads():
    return SplitExecutor({name: ThreadPoolExecutor(2, name) for name in ("fast", "slow")})


def processes():
    return ProcessPoolExecutor(1, mp_context=get_context("spawn"))


@pytest.mark.parametrize("chunksize", [1, 7])
def test_map_keeps_order_over_threads_and_processes(chunksize):
    with SplitExecutor([ThreadPoolExecutor(2), processes()]) as pool:
        assert list(pool.map(pow, range(200), [2] * 150, chunksize=chunksize)) == [n * n for n in range(150)]
        assert list(pool.map(pow, [], [], chunksize=chunksize)) == []


def test_an_error_is_raised_when_its_result_is_reached_and_blames_no_executor():
    with threads() as pool:
        results = pool.map(int, ["1", "2", *"x" * 30, "3"])
        assert (next(results), next(results)) == (1, 2)
        with pytest.raises(ValueError, match="invalid literal"):
            next(results)
    assert min(pool.splitter.weights.values()) > 0


def test_a_stuck_executor_holds_only_as_many_tasks_as_it_has_workers():
    release, ran = threading.Event(), Counter()

    def task(_):
        ran[where := threading.current_thread().name[:4]] += 1
        return release.wait() if where == "slow" else True

    with threads() as pool:
        futures = [pool.submit(task, n) for n in range(100)]
        try:
            eventually(lambda: sum(future.done() for future in futures) == 98)
        finally:
            release.set()
    assert ran["slow"] == 2


def test_the_last_tasks_wait_for_a_much_faster_executor():
    def task(_):
        time.sleep(1 if (where := threading.current_thread().name[:4]) == "slow" else 0.002)
        return where

    with threads() as pool:
        assert "slow" in list(pool.map(task, range(20)))
        assert set(pool.map(task, range(6))) == {"fast"}


def test_a_timeout_cancels_what_has_not_started():
    release, started = threading.Event(), []
    with threads() as pool:
        with pytest.raises(TimeoutError):
            next(pool.map(lambda n: (started.append(n), release.wait()), range(50), timeout=0.1))
        release.set()
    assert len(started) <= 4


def test_shutdown():
    release, pool = threading.Event(), threads()
    futures = [pool.submit(release.wait) for _ in range(10)]
    eventually(futures[3].running)
    pool.shutdown(wait=False, cancel_futures=True)
    with pytest.raises(RuntimeError, match="after shutdown"):
        pool.submit(int)
    release.set()
    pool.shutdown()
    assert [future.cancelled() for future in futures] == [False] * 4 + [True] * 6


def test_a_broken_executor_fails_its_own_task_and_the_others_carry_on():
    with SplitExecutor([processes(), processes()]) as pool:
        assert isinstance(pool.submit(os._exit, 1).exception(), BrokenExecutor)
        assert list(pool.map(abs, range(-20, 0))) == list(range(20, 0, -1))
        assert isinstance(pool.submit(os._exit, 1).exception(), BrokenExecutor)
        assert "every executor is broken" in str(pool.submit(abs, 1).exception())


def test_another_kind_of_executor_must_say_its_size():
    with pytest.raises(ValueError, match=r"workers=\{'0': 4\}"):
        SplitExecutor([Executor()])
