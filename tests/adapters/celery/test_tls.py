"""A real Redis that speaks only TLS."""

import pytest
import redis
from support import eventually
from support.celery_site import Redis
from support.certificates import self_signed
from support.servers import installed


class TlsRedis(Redis):
    password = "hunter2"
    wants_certificates = False

    def command(self):
        files = "--tls-cert-file cert.pem --tls-key-file key.pem --tls-ca-cert-file cert.pem".split()  # noqa: SIM905
        clients = "--tls-auth-clients", "yes" if self.wants_certificates else "no"
        return [*super().command(), "--port", "0", "--tls-port", str(self.port), *files, *clients]

    def secure_url(self, options="", host="127.0.0.1"):
        return f"rediss://:{self.password}@{host}:{self.port}/0?{options}".removesuffix("?")


@pytest.fixture
def broker(tmp_path):
    installed("redis-server")
    with TlsRedis(tmp_path) as broker:
        broker.certificate, broker.key = self_signed(tmp_path)
        yield broker


def loops(**urls):
    loop = '[[loop]]\nname = "{}"\nadapter = "celery"\nbroker = "{}"\nqueues = ["a", "b"]\n'
    return "".join(loop.format(*each) for each in urls.items())


def complaint(daemon, loop):
    return eventually(lambda: next((line for line in daemon.log.splitlines() if f"WARNING {loop}: " in line), ""))


def test_the_brokers_certificate_and_name_are_checked(broker, daemon):
    url, trust = broker.start().secure_url, f"ssl_ca_certs={broker.certificate}"
    misnamed, lost = url(trust, "localhost"), url("ssl_ca_certs=/absent.pem")
    daemon.start(loops(trusting=url(trust), wary=url(), misnamed=misnamed, lost=lost, typo=url("ssl_cert_reqs=yes")))
    with redis.Redis.from_url(url(trust)) as client:
        eventually(lambda: client.hget("trimtab:trusting", "shares"))
        assert "CERTIFICATE_VERIFY_FAILED" in complaint(daemon, "wary")
        assert "not valid for 'localhost'" in complaint(daemon, "misnamed")
        assert "ssl_ca_certs: cannot read /absent.pem" in complaint(daemon, "lost")
        assert "ssl_cert_reqs must be" in complaint(daemon, "typo")
        assert client.keys("trimtab:*") == [b"trimtab:trusting"]
    daemon.stop()
    assert broker.password not in daemon.log


def test_a_certificate_is_shown_to_a_broker_that_wants_one(broker, daemon):
    broker.wants_certificates = True
    url, trust = broker.start().secure_url, f"ssl_ca_certs={broker.certificate}"
    identity = f"{trust}&ssl_certfile={broker.certificate}&ssl_keyfile={broker.key}"
    daemon.start(loops(known=url(identity), stranger=url(trust)))
    eventually(lambda: daemon.metric("loop_up", loop="known") and daemon.metric("errors_total", loop="stranger"))
    assert daemon.metric("errors_total", loop="known") == 0
