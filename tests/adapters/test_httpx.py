"""Both transports, against real servers on loopback."""

import asyncio
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from trimtab import Splitter
from trimtab.adapters.httpx import AsyncSplitTransport, SplitTransport


class Echo(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        self.server.requests += 1
        if self.server.status == "drop":
            return
        seen = {"path": self.path, "host": self.headers["host"], "cookie": self.headers["cookie"], "body": body}
        self.send_response(307 if self.path == "/moved" else 200 if self.server.status == "cut" else self.server.status)
        self.send_header("location", "/here")
        self.send_header("set-cookie", "visit=1")
        if self.server.status == "cut":
            self.send_header("content-length", "9999")
        self.end_headers()
        self.wfile.write(json.dumps(seen).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def upstream():
    servers = []

    def start(status=200):
        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), Echo))
        server.status, server.requests, server.url = status, 0, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def dead_url():
    with socket.socket() as held:  # bound, so that nothing else can take the port, but not listening
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(params=["sync", "async"])
def post(request):
    """Gives each request's response or error, and the splitter."""

    def with_sync(upstreams, count, path="/", **options):
        results, transport = [], SplitTransport(upstreams)
        with httpx.Client(transport=transport, base_url="http://api.test", follow_redirects=True) as client:
            for _ in range(count):
                try:
                    results.append(client.post(path, **options))
                except httpx.HTTPError as error:
                    results.append(error)
        return results, transport.splitter

    async def with_async(upstreams, count, path="/", **options):
        results, transport = [], AsyncSplitTransport(upstreams)
        async with httpx.AsyncClient(transport=transport, base_url="http://api.test", follow_redirects=True) as client:
            for _ in range(count):
                results += await asyncio.gather(client.post(path, **options), return_exceptions=True)
        return results, transport.splitter

    return with_sync if request.param == "sync" else lambda *args, **options: asyncio.run(with_async(*args, **options))


def test_a_request_arrives_whole_under_the_upstreams_path(post, upstream):
    server = upstream()
    (response,), splitter = post([f"{server.url}/v1/"], 1, "/a%2Fb c?q=1", content="hello")
    assert response.json() == {"path": "/v1/a%2Fb%20c?q=1", "host": server.url[7:], "cookie": None, "body": "hello"}
    assert response.url.host == "api.test"
    assert set(splitter.in_flight.values()) == {0}


def test_redirects_cookies_and_an_own_host_header_work_across_upstreams(post, upstream):
    (response,), _ = post([upstream().url, upstream().url], 1, "/moved", headers={"host": "shop"}, content="x")
    assert response.json() == {"path": "/here", "host": "shop", "cookie": "visit=1", "body": "x"}


@pytest.mark.parametrize("fault", [500, 429, "drop", "cut"])
def test_a_failing_upstream_is_shunned_and_no_sent_request_is_repeated(post, upstream, fault):
    good, bad = upstream(), upstream(fault)
    _, splitter = post([good.url, bad.url], 100)
    assert (good.requests + bad.requests, splitter.weights[bad.url]) == (100, 0)
    assert bad.requests < 10


def test_a_client_error_is_not_the_upstreams_fault(post, upstream):
    assert min(post([upstream().url, upstream(404).url], 30)[1].weights.values()) > 0


def test_a_refused_connection_is_tried_elsewhere(post, upstream, dead_url):
    responses, splitter = post([dead_url, upstream().url], 30, content="hello")
    assert {response.json()["body"] for response in responses} == {"hello"}
    assert splitter.weights[dead_url] == 0


def test_when_nothing_connects_the_error_is_httpxs_own(post, dead_url):
    assert isinstance(post([dead_url], 1)[0][0], httpx.ConnectError)


def test_a_streamed_response_is_in_flight_until_it_is_closed(upstream):
    splitter = Splitter([url := upstream().url])
    with httpx.Client(transport=SplitTransport(splitter)) as client, client.stream("POST", "http://api.test/"):
        assert splitter.in_flight == {url: 1}
    assert splitter.in_flight == {url: 0}


@pytest.mark.parametrize("url", ["app1:8000", "ftp://a", "http://", "http://user:hunter2@a", "http://a/?key=hunter2"])
def test_bad_upstreams_are_refused_and_no_secret_is_shown(url):
    with pytest.raises(ValueError, match="upstream") as error:
        SplitTransport([url])
    assert "hunter2" not in str(error.value)
