"""One ordered map over two executors, of which one is five times slower."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from trimtab.adapters.executors import SplitExecutor


def square(number: int) -> tuple[int, str]:
    where = threading.current_thread().name.partition("_")[0]
    time.sleep(0.005 if where == "near" else 0.025)  # stands in for a slower machine
    return number * number, where


executors = {"near": ThreadPoolExecutor(2, "near"), "far": ThreadPoolExecutor(2, "far")}
with SplitExecutor(executors) as pool:
    results = list(pool.map(square, range(200)))

print([result for result, _ in results[:6]])
print(dict(Counter(where for _, where in results)))
