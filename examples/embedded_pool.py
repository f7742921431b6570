"""Short jobs overtake a long one in a pool of one slot."""

import asyncio
import sys

from trimtab.adapters.pool import Pool

BURN = "import sys, time\nwhile time.process_time() < float(sys.argv[1]): pass"


async def main() -> None:
    pool = Pool(slots=1)

    async def job(name: str, seconds: float) -> None:
        result = await pool.run([sys.executable, "-c", BURN, str(seconds)])
        print(f"{name} worked {result.work:.2f} s and waited {result.wait:.2f} s")

    await asyncio.gather(job("long", 1.5), job("short", 0.02), job("short", 0.02))


asyncio.run(main())
