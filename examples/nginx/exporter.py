"""Turns nginx's access log into counters, since nginx has no metric for latency: exporter.py LOG_PORT METRICS_PORT"""

import re
import socket
import sys

from prometheus_client import CollectorRegistry, Counter, start_http_server

log_port, metrics_port = map(int, sys.argv[1:])
registry = CollectorRegistry()
requests = Counter("nginx_requests", "Requests that have ended.", registry=registry)
failures = Counter("nginx_failures", "Requests that got a 5xx, or whose client gave up.", registry=registry)
seconds = Counter("nginx_request_seconds", "The time that all requests took.", registry=registry)

with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as log:
    log.bind(("127.0.0.1", log_port))
    start_http_server(metrics_port, "127.0.0.1", registry)
    while True:
        if line := re.search(rb" (\d{3}) (\d+\.\d+)$", log.recv(2048)):
            requests.inc()
            failures.inc(int(line[1]) >= 499)
            seconds.inc(float(line[2]))
