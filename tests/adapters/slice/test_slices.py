import os
import time

import pytest
from support import eventually
from support.driving import adapter_from

from trimtab.adapters.contract import AdapterContract
from trimtab.adapters.slice import kernel
from trimtab.text import InputError


class TestContract(AdapterContract):
    @pytest.fixture
    def adapter(self, tmp_path, family):
        self.family = family
        family.start("fork")
        family.start("work")
        return adapter_from(tmp_path, family.loop())

    def check_in_effect(self, values):
        (microseconds,) = self.family.microseconds()
        assert microseconds == pytest.approx(values["slice"] * 1e6, abs=1)


def test_it_starts_from_the_kernels_default_and_spares_other_processes(drive, family, families):
    other, driver = families(), drive(family.loop())
    assert driver.adapter.knobs()["slice"].start == family.default / 1e9
    for seconds, microseconds in (0.0001, 100), (0.1, 99_999):
        driver.apply(slice=seconds)
        assert (family.microseconds(), other.slice(other.pid)) == ({microseconds}, other.default)
        driver.restore()
        assert family.slice(family.pid) == family.default


def test_policy_nice_and_flags_are_kept(drive, family):
    batch, idle = family.start("rest"), family.start("rest")
    os.sched_setscheduler(batch, os.SCHED_BATCH | os.SCHED_RESET_ON_FORK, os.sched_param(0))
    os.sched_setscheduler(idle, os.SCHED_IDLE, os.sched_param(0))
    os.setpriority(os.PRIO_PROCESS, batch, 17)
    driver = drive(family.loop())
    for change, microseconds in (lambda: driver.apply(slice=0.02), 20_000), (driver.restore, family.default // 1000):
        change()
        assert family.slice(batch) // 1000 == microseconds
        assert os.sched_getscheduler(batch) == os.SCHED_BATCH | os.SCHED_RESET_ON_FORK
        assert (os.getpriority(os.PRIO_PROCESS, batch), os.sched_getscheduler(idle)) == (17, os.SCHED_IDLE)


def test_a_real_time_thread_is_left_alone(drive, family):
    sleeper = family.start("rest")
    try:
        os.sched_setscheduler(sleeper, os.SCHED_RR, os.sched_param(1))
    except PermissionError:
        pytest.skip("this user may not make a thread real-time")
    drive(family.loop()).apply(slice=0.02)
    assert (os.sched_getscheduler(sleeper), os.sched_getparam(sleeper).sched_priority) == (os.SCHED_RR, 1)
    assert family.slice(family.pid) // 1000 == 20_000


def test_a_new_thread_that_does_not_inherit_is_followed(drive, family):
    os.sched_setscheduler(family.pid, os.SCHED_OTHER | os.SCHED_RESET_ON_FORK, os.sched_param(0))
    (driver := drive(family.loop())).apply(slice=0.02)
    assert family.slice(family.start("rest")) == family.default
    eventually(lambda: [driver.collect()] and family.microseconds() == {20_000})
    assert driver.overridden() is None


def test_after_a_crash_each_thread_and_heir_gets_back_what_it_would_have_had(drive, family):
    plain = family.start("rest")
    kernel.set_slice(family.pid, 7_000_000)
    (crashed := drive(family.loop())).apply(slice=0.02)
    heirs = [family.start("fork"), family.start("rest")]
    assert family.microseconds() == {20_000}
    drive(family.loop(), crashed.original).restore()
    assert [family.slice(id) for id in (plain, family.pid, *heirs)] == [family.default, *[7_000_000] * 3]


def test_children_are_restored_after_the_root_has_ended(drive, family):
    child, driver = family.start("fork"), drive(family.loop())
    driver.apply(slice=0.02)
    family.process.kill()  # not reaped yet, so that its group can still be ended
    eventually(lambda: os.waitid(os.P_PID, family.pid, os.WEXITED | os.WNOWAIT | os.WNOHANG))
    driver.read()
    assert family.slice(child) == family.default


@pytest.mark.parametrize("nanoseconds", [5_000_000, 0])
def test_an_operators_slice_is_noticed_and_kept(drive, family, nanoseconds):
    thread, driver = family.start("rest"), drive(family.loop())
    driver.apply(slice=0.02)
    kernel.set_slice(thread, nanoseconds)
    assert f"someone has set the slice of thread {thread}" in driver.overridden()
    driver.collect()
    assert (family.slice(thread), family.slice(family.pid)) == (nanoseconds or family.default, family.default)


def test_a_reused_id_is_not_adopted(drive, family):
    original = drive(family.loop()).original
    original[f"started:{family.pid}"] -= 1  # as if an earlier process had had this id
    with pytest.raises(InputError, match="has ended"):
        drive(family.loop(), original).apply(slice=0.02)
    assert family.slice(family.pid) == family.default


def test_a_pid_file_follows_a_restart_but_not_a_reused_id(drive, families, tmp_path):
    old, new, stranger, file = families(), families(), families(), tmp_path / "pid"
    file.write_text(f"{old.pid}\r\n/var/lib/other-lines\r\n", encoding="utf-8-sig")
    (driver := drive(old.loop(group='pid_file = "pid"'))).apply(slice=0.02)
    old.end()
    with pytest.raises(InputError, match="not running"):
        driver.apply(slice=0.02)
    file.write_text(str(new.pid))
    assert driver.overridden() is None
    driver.apply(slice=0.03)
    assert new.microseconds() == {30_000}
    file.write_text(str(stranger.pid))
    os.utime(file, (time.time() - 600,) * 2)
    with pytest.raises(InputError, match="belongs to another program"):
        driver.apply(slice=0.02)
    assert stranger.slice(stranger.pid) == stranger.default


@pytest.mark.parametrize("text", ["", "0", "-1", "12 34", "1.0", "pid", "9" * 5000])
def test_a_bad_pid_file_is_refused(drive, family, tmp_path, text):
    (tmp_path / "pid").write_text(text)
    with pytest.raises(InputError, match="a process id alone"):
        drive(family.loop(group='pid_file = "pid"'))


def test_a_cgroup_includes_those_below_it_and_releases_what_leaves(drive, families, tmp_path):
    top, below = families(), families()
    top.start("rest")
    inside = below.start("rest")
    (tmp_path / "group/below").mkdir(parents=True)
    (tmp_path / "group/cgroup.procs").write_text(f"{top.pid}\n")
    (tmp_path / "group/below/cgroup.threads").write_text(f"{inside}\n")
    (driver := drive(top.loop(group=f'cgroup = "{tmp_path}/group"'))).apply(slice=0.02)
    assert (top.microseconds(), below.slice(inside) // 1000, below.slice(below.pid)) == ({20_000}, 20_000, top.default)
    (tmp_path / "group/below/cgroup.threads").write_text("")
    driver.apply(slice=0.03)
    assert (top.microseconds(), below.slice(inside)) == ({30_000}, top.default)
    with pytest.raises(InputError, match="there is no cgroup"):
        drive(top.loop(group=f'cgroup = "{tmp_path}/absent"'))


def test_an_old_kernel_is_named(drive, family, monkeypatch):
    monkeypatch.setattr(kernel, "set_slice", lambda *_: None)  # it accepts a slice, and does nothing
    with pytest.raises(InputError, match=r"too old.*6\.12"):
        drive(family.loop())


def test_a_lack_of_permission_is_named(drive, family, monkeypatch):
    def refuse(*_):
        raise PermissionError

    driver = drive(family.loop())
    monkeypatch.setattr(kernel, "set_slice", refuse)
    with pytest.raises(InputError, match=f"thread {family.pid}.*CAP_SYS_NICE"):
        driver.apply(slice=0.02)
    with pytest.raises(InputError, match="SystemCallFilter"):
        drive(family.loop())


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ("", "exactly one of pid, pid_file and cgroup"),
        ('pid = 5\ncgroup = "a"', "exactly one of"),
        ("pid = 0", "greater than or equal to 1"),
        ("pid = 5\nslice = { low = 1, high = 20 }", "less than or equal to 0.1"),
        ("pid = 5\nslice = { low = 0.01, high = 0.001 }", "must be below"),
        ('pid = 5\nswitch_cost = 0.001\nloss = { command = ["a"] }', "cannot go with loss"),
    ],
)
def test_a_mistake_in_the_config_is_named(tmp_path, keys, advice):
    with pytest.raises(InputError, match=advice):
        adapter_from(tmp_path, f'[[loop]]\nname = "a"\nadapter = "slice"\n{keys}')
