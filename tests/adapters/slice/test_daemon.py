from support import eventually

from trimtab.adapters.slice import kernel


def is_probed(family):
    return family.slice(family.pid) != family.default


def test_slices_come_back_after_a_kill_and_a_restart(daemon, family):
    kernel.set_slice(custom := family.start("work"), 7_000_000)
    daemon.start(family.loop("guard = { compare = false }"))
    eventually(lambda: is_probed(family))
    heir = family.start("fork")
    daemon.kill()
    daemon.start()
    eventually(lambda: daemon.metric("samples_total") > 2)
    daemon.stop()
    assert [family.slice(id) for id in (family.pid, heir, custom)] == [family.default, family.default, 7_000_000]


def test_an_idle_group_is_never_probed(daemon, family):
    daemon.start(family.loop())
    eventually(lambda: daemon.metric("ignored_total", cause="idle") > 3)
    assert not is_probed(family)


def test_it_yields_to_an_operator_and_leaves_no_probe(daemon, family):
    thread = family.start("work")
    daemon.start(family.loop("guard = { compare = false }"))
    eventually(lambda: is_probed(family))

    def change_is_noticed():  # a change that lands in the instant of a write is lost, so it is made again
        kernel.set_slice(thread, 5_000_000)
        return f"someone has set the slice of thread {thread}" in daemon.log

    eventually(change_is_noticed)
    daemon.stop()
    assert (family.slice(family.pid), family.slice(thread)) == (family.default, 5_000_000)


def test_a_process_that_is_not_there_is_named(daemon, family):
    family.end()
    daemon.start(family.loop(group='pid_file = "absent.pid"'))
    eventually(lambda: "absent.pid: No such file" in daemon.log)
    daemon.stop()
