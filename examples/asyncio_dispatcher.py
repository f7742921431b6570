"""An asyncio dispatcher over three nodes of unknown speed, with its metrics in the application's registry."""

import asyncio

from prometheus_client import generate_latest

from trimtab import Splitter, metrics

SECONDS = {"fast": 0.002, "middling": 0.008, "slow": 0.032}
busy = {node: asyncio.Lock() for node in SECONDS}


async def call(node: str) -> None:  # stands in for your own call
    async with busy[node]:
        await asyncio.sleep(SECONDS[node])


splitter = Splitter(SECONDS)
metrics.register(splitter, "backends")


async def handle() -> None:
    with splitter.pick() as ticket:  # an exception counts as a failure
        await call(ticket.node)


async def client() -> None:
    for _ in range(150):
        await handle()


async def main() -> None:
    await asyncio.gather(*(client() for _ in range(4)))


asyncio.run(main())
print(*(line for line in generate_latest().decode().splitlines() if line.startswith("trimtab_node_requests")), sep="\n")
