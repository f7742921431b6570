"""Where a number comes from: a command's output, or a PromQL query."""

import asyncio
import json
import math
import re
import time
from typing import Protocol
from urllib.parse import urlencode, urlsplit

from trimtab.adapters.command.answers import MOST_BYTES, NUMBER, decoded, excerpt
from trimtab.adapters.command.program import Program
from trimtab.adapters.command.promql import footprint
from trimtab.adapters.command.source_config import SourceConfig
from trimtab.adapters.command.web import Client, origin
from trimtab.text import InputError

DEFAULT_COMMAND_SECONDS = 5.0
DEFAULT_SCRAPE_SECONDS = 15.0


class NoMeasurement(Exception):
    def __init__(self, cause: str, why: str) -> None:
        super().__init__(why)
        self.cause = cause


class Source(Protocol):
    seconds: float  # about how long a measurement takes

    async def measure(self, since: float) -> float:
        """Wait for a number that owes nothing to the time before `since`, which is on the monotonic clock."""


def source(config: SourceConfig) -> Source:
    return PrometheusSource(config) if config.command is None else CommandSource(config)


async def sleep_until(moment: float) -> None:
    await asyncio.sleep(moment - time.monotonic())


class CommandSource:
    def __init__(self, config: SourceConfig) -> None:
        self._command, self._program = config.command or [], Program(config.folder, config.timeout_seconds)
        self._interval = config.interval_seconds or DEFAULT_COMMAND_SECONDS
        self.seconds = max(self._interval, config.timeout_seconds)

    async def measure(self, since: float) -> float:
        await sleep_until(since + self._interval)
        return number_in(await self._program.run(self._command))


def number_in(output: bytes) -> float:
    """Output that is no number is not quoted, since it may hold secrets."""
    if len(output) > MOST_BYTES:
        raise NoMeasurement("oversized", f"the command printed over {MOST_BYTES >> 10} KB; print one number")
    if not (words := decoded(output).split()):
        raise NoMeasurement("empty", "the command printed nothing")
    if not all(re.fullmatch(f"{NUMBER}|[-+]?(?i:nan|inf|infinity)", word, re.ASCII) for word in words):
        raise NoMeasurement("malformed", "the command must print a number alone, such as 0.25, with no comma or unit")
    if len(words) > 1:
        raise NoMeasurement("many", f"the command printed {len(words)} numbers; print one")
    return float(words[0])


class PrometheusSource:
    """Only ages are compared with this machine's clock, so the two clocks need not agree."""

    def __init__(self, config: SourceConfig) -> None:
        parts = urlsplit(config.prometheus or "")
        self._url = parts._replace(path=f"{parts.path.rstrip('/')}/api/v1/query").geturl()
        self._client, self._query = Client(config), config.query or ""
        self._footprint = footprint(self._query)
        self._interval = config.interval_seconds or DEFAULT_SCRAPE_SECONDS
        self.seconds = max(self._footprint.seconds, self._interval)
        self._evaluated_at = -math.inf

    async def measure(self, since: float) -> float:
        await sleep_until(since + (self._footprint.seconds or self._interval / 4))
        deadline = time.monotonic() + 2 * self._interval
        while (now := await self._time_if_scraped(since)) is None:
            if time.monotonic() > deadline:
                raise NoMeasurement("stale", "there is no new scrape; is the target up, and interval_seconds right?")
            await asyncio.sleep(self._interval / 4)
        answer = await self._ask(query=self._query, time=f"{now:.3f}")
        if answer is None:
            raise NoMeasurement("empty", "the query gave no series; a rate needs two scrapes within its range")
        return answer[1]

    async def _time_if_scraped(self, since: float) -> float | None:
        """Prometheus's time, if its series have been scraped since. An answer's own timestamp does not tell."""
        elapsed = time.monotonic() - since
        if (answer := await self._ask(query=self._footprint.scraped_at)) is None:
            raise NoMeasurement("empty", "none of the query's series exists now; is the target up, and the name right?")
        (now, scraped_at), before = answer, self._evaluated_at
        if now - scraped_at > elapsed:
            return None
        self._evaluated_at = now
        if now <= before:
            raise NoMeasurement("clock", "Prometheus's clock stood still or stepped back")
        if scraped_at <= before:
            self._evaluated_at = before
            return None
        return now

    async def _ask(self, **form: str) -> tuple[float, float] | None:
        """The time and value of the one series, if there is any."""
        kind = "application/x-www-form-urlencoded"
        status, data = await self._client.request("POST", self._url, urlencode(form), kind)
        if len(data) > MOST_BYTES:
            raise NoMeasurement("oversized", f"the answer is over {MOST_BYTES >> 10} KB; wrap the query in sum()")
        try:
            answer = json.loads(data)
            if status in (400, 422, 503) and answer["status"] == "error":
                raise NoMeasurement("failed", f"Prometheus refused the query: {excerpt(answer['error'])}")
            if status == 200:
                return _only_sample(answer["data"]["resultType"], answer["data"]["result"])
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            if status == 200:
                raise NoMeasurement("malformed", f"{origin(self._url)} did not answer as Prometheus does") from None
        raise InputError(f"{origin(self._url)} answered with status {status}")


def _only_sample(kind: str, result: list[dict[str, list[str]]]) -> tuple[float, float] | None:
    if kind not in ("vector", "scalar"):
        raise NoMeasurement("malformed", "the query must give one number, not a range or text")
    if kind == "vector" and len(result) > 1:
        raise NoMeasurement("many", f"the query gave {len(result)} series; wrap it in sum() or avg()")
    if not result:
        return None
    moment, value = result[0]["value"] if kind == "vector" else map(str, result)
    return float(moment), float(value)
