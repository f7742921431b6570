import asyncio
import base64
import json
import os
import ssl
import threading

import psutil
import pytest
from support import eventually
from support.certificates import self_signed
from support.prometheus_target import Target

from trimtab.text import InputError

ORIGINAL = b"\xef\xbb\xbf# caf\xe9\r\npassword = hunter2\r\nx = 7\r\n"
FILE = '{ file = "x.conf", template = "x = {{x}}\\n" }'
CHECK = '{ command = ["test", "!", "-e", "reject"] }'


@pytest.fixture
def conf(tmp_path):
    (path := tmp_path / "x.conf").write_bytes(ORIGINAL)
    return path


def hidden(folder):
    return list(folder.glob(".*"))


def test_arguments_reach_no_shell(drive, loop, tmp_path):
    drive(loop(apply='[{ command = ["touch", "$HOME; * {{x}}"] }]')).apply(x=3)
    assert (tmp_path / "$HOME; * 3").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ('["sh", "-c", "echo no http://me:hunter2@h/?k=hunter2 >&2; exit 3", "{{x}}"]', "status 3: no http://h/$"),
        ('["./absent --password hunter2 {{x}}"]', "cannot run ./absent: No such file.*no shell"),
        ('["yes", "{{x}}"], timeout_seconds = 0.2', "took over 0.2 s"),
    ],
)
def test_a_failed_command_is_explained(drive, loop, command, message):
    with pytest.raises(InputError, match=message) as error:
        drive(loop(apply=f"[{{ command = {command} }}]")).apply(x=3)
    assert "hunter2" not in str(error.value)


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_cut_off_command_loses_its_children_and_the_file_goes_back(drive, loop, conf, tmp_path):
    script = "sleep 60 & echo $! > draft; mv draft pid; wait"
    driver = drive(loop(apply=f'[{FILE}, {{ command = ["sh", "-c", "{script}"], timeout_seconds = 25 }}]'))

    async def cut_off():
        applying = asyncio.create_task(driver.adapter.apply(driver.watch(x=3)))
        await asyncio.to_thread(eventually, (tmp_path / "pid").exists)
        applying.cancel()
        await asyncio.wait([applying])

    driver.run(cut_off())
    eventually(lambda: not is_alive(int((tmp_path / "pid").read_text())))
    assert conf.read_bytes() == ORIGINAL


def test_a_server_that_a_command_starts_is_neither_awaited_nor_killed(drive, loop, tmp_path):
    drive(loop(apply='[{ command = ["sh", "-c", "sleep 60 & echo $! > pid", "{{x}}"] }]')).apply(x=3)
    server = psutil.Process(int((tmp_path / "pid").read_text()))
    assert is_alive(server.pid)
    server.kill()


def test_a_file_keeps_its_rights_and_link_and_comes_back_byte_for_byte(drive, loop, conf, tmp_path):
    conf.rename(real := tmp_path / "real")
    conf.symlink_to(real)
    real.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(real, 1234, 4321)
    before, driver = real.stat(), drive(loop(apply=f"[{FILE}]"))
    assert driver.original["x"] == 7
    assert "hunter2" not in json.dumps(driver.original)
    with real.open("rb") as opened_earlier:
        driver.apply(x=3)
        assert opened_earlier.read() == ORIGINAL
    after = real.stat()
    assert (real.read_text(), conf.is_symlink()) == ("x = 3\n", True)
    assert (after.st_mode, after.st_uid, after.st_gid) == (before.st_mode, before.st_uid, before.st_gid)
    assert [path.stat().st_mode & 0o777 for path in hidden(tmp_path)] == [0o600]
    driver.restore()
    driver.run(driver.adapter.close())
    assert (real.read_bytes(), hidden(tmp_path)) == (ORIGINAL, [])


def test_a_file_that_was_absent_is_removed(drive, loop, tmp_path):
    driver = drive(loop())
    driver.apply(x=3)
    driver.restore()
    assert not (tmp_path / "x.conf").exists()


def test_without_its_copy_a_file_is_left_alone(drive, loop, conf, tmp_path):
    (crashed := drive(loop())).apply(x=3)
    hidden(tmp_path)[0].unlink()
    with pytest.raises(InputError, match="copy of the original"):
        drive(loop(), crashed.original).apply(x=4)
    assert conf.read_text() == "3"


@pytest.mark.parametrize(("text", "kept"), [("3", []), ("3 # mine", ["3 # mine"])])
def test_an_edit_made_after_a_crash_is_not_lost(drive, loop, conf, tmp_path, text, kept):
    (crashed := drive(loop())).apply(x=3)
    conf.write_text(text)
    drive(loop(), crashed.original).restore()
    assert conf.read_bytes() == ORIGINAL
    assert [path.read_text() for path in tmp_path.glob(".x.conf.edited-*")] == kept


def test_a_rejected_file_is_taken_back_but_the_original_never_is(drive, loop, conf, tmp_path):
    driver = drive(loop(apply=f"[{CHECK}, {FILE}, {CHECK.replace('reject', 'reject-file')}]"))
    driver.apply(x=3)
    (tmp_path / "reject-file").touch()
    with pytest.raises(InputError):
        driver.apply(x=4)
    assert (conf.read_text(), driver.overridden()) == ("x = 3\n", None)
    (tmp_path / "reject").touch()
    with pytest.raises(InputError):
        driver.restore()
    assert (conf.read_bytes(), driver.overridden()) == (ORIGINAL, None)


@pytest.mark.parametrize("edit", [b"x = 3\n# mine\n", ORIGINAL])
def test_an_edit_is_noticed(drive, loop, conf, edit):
    (driver := drive(loop(apply=f"[{FILE}]"))).apply(x=3)
    conf.write_bytes(edit)
    assert driver.overridden() == f"someone has changed {conf}"


def test_an_edit_during_the_reload_is_noticed(drive, loop, conf):
    (driver := drive(loop(apply=f'[{FILE}, {{ command = ["sed", "-i", "s/3/4/", "x.conf"] }}]'))).apply(x=3)
    assert driver.overridden() == f"someone has changed {conf}"


def test_an_http_call_carries_the_setting_and_a_fresh_token(drive, loop, target, tmp_path):
    step = f"""url = "{target.url}/é/{{{{x}}}}?a=b", method = "PUT", body = '{{"x":{{{{x}}}}}}', token_file = "t" """
    driver = drive(loop(apply=f'[{{ {step}, headers = {{ X-Tenant = "one" }} }}]'))
    for token in "first", "second":
        (tmp_path / "t").write_text(f"{token}\r\n")
        driver.apply(x=3)
        method, path, headers, body = target.requests[-1]
        assert (method, path, body) == ("PUT", "/%C3%A9/3?a=b", '{"x":3}')
        assert (headers["content-type"], headers["x-tenant"]) == ("application/json", "one")
        assert headers["authorization"] == f"Bearer {token}"


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"status": 500}, "status 500"),
        ({"raw": b"HTTP/1.0 302 X\r\nLocation: /elsewhere\r\n\r\n"}, "status 302"),
        ({"raw": b"\x00hunter2\r\n"}, "not HTTP"),
        ({"raw": b"HTTP/1.0 200 X\r\nContent-Length: 9\r\n\r\n1"}, "cut short"),
        ({"hanging": True}, "did not answer in 2 s"),
    ],
)
def test_a_failed_call_is_explained_without_its_password(drive, loop, target, fault, message):
    vars(target).update(fault)
    url = f"http://me:hunter2%40@{target.address}/hunter2?x={{{{x}}}}"
    with pytest.raises(InputError, match=message) as error:
        drive(loop(apply=f'[{{ url = "{url}", timeout_seconds = 2 }}]')).apply(x=3)
    assert "hunter2" not in str(error.value)
    assert [each.headers["authorization"] for each in target.requests] == [
        f"Basic {base64.b64encode(b'me:hunter2@').decode()}"
    ]
    eventually(lambda: not any(thread.name.endswith("(work)") for thread in threading.enumerate()))


def test_tls_is_verified(drive, loop, tmp_path):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*self_signed(tmp_path))
    with Target(tls) as target:
        step = f'url = "{target.url}/{{{{x}}}}"'
        with pytest.raises(InputError, match="certificate"):
            drive(loop(apply=f"[{{ {step} }}]")).apply(x=1)
        drive(loop(apply=f'[{{ {step}, ca_file = "cert.pem" }}]')).apply(x=2)
    assert [request.path for request in target.requests] == ["/2"]


def test_a_setting_that_was_read_goes_back_as_it_was(drive, loop, target):
    target.page = '{"x": 250, "w": {"a": 3, "b": 0}, "password": "hunter2"}'
    knobs = '{ x = { low = 0, high = 100 }, w = { shares = ["a", "b"] } }'
    step = f'[{{ url = "{target.url}", body = "{{{{x}}}} {{{{w.a}}}} {{{{w.b}}}}" }}]'
    driver = drive(loop(knobs=knobs, apply=step, read=f'{{ url = "{target.url}" }}'))
    assert driver.original == {"x": 250, "w": {"a": 3, "b": 0}}
    driver.apply(x=1.23456, w={"a": 0.25, "b": 0.75})
    target.page = '{"x": 1.235, "w": {"a": 250, "b": 750}}'
    assert driver.overridden() is None, "the system took it late, and rounded it"
    target.page = '{"x": 9, "w": {"a": 250, "b": 750}}'
    assert driver.overridden() == "someone has set x to 9"
    driver.restore()
    assert [each.body for each in target.requests if each.method == "POST"] == ["1.23456 250 750", "250 3 0"]


@pytest.mark.parametrize("answer", ["", "NaN", "true", '"5"', '{"y": 1}', "[" * 5000, "9" * 5000])
def test_an_unusable_reading_is_an_error(drive, loop, target, answer):
    target.page = answer
    with pytest.raises(InputError, match="no setting for x"):
        drive(loop(read=f'{{ url = "{target.url}" }}'))
