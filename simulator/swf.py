"""Reading a job log in the Standard Workload Format: field 2 is the submit time and field 4 the run time."""

import io
import math
import re
from pathlib import Path
from typing import NamedTuple

from trimtab.simulator.workload import Workload
from trimtab.text import InputError, read_text

MOST_MEGABYTES = 200
LONGEST_SECONDS = 1e15
NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class JobLog(NamedTuple):
    workload: Workload
    skipped: int  # jobs with no submit time or run time


def read_swf(path: Path) -> JobLog:
    jobs, skipped = [], 0
    for line_number, line in enumerate(io.StringIO(read_text(path, MOST_MEGABYTES)), 1):
        fields = line.partition(";")[0].split(maxsplit=4)
        if not fields:
            continue
        try:
            arrival, size = _times(fields)
        except ValueError as error:
            raise InputError(f"{path}, line {line_number}: {error}") from None
        if arrival < 0 or size < 0:
            skipped += 1
        else:
            jobs.append((arrival, size))
    if not jobs:
        raise InputError(f"{path} has no job with both a submit time and a run time")
    jobs.sort(key=lambda job: job[0])
    return JobLog(Workload([arrival for arrival, _ in jobs], [size for _, size in jobs]), skipped)


def _times(fields: list[str]) -> tuple[float, float]:
    if len(fields) < 4:
        raise ValueError("an SWF line has at least 4 fields split by white space, or starts with ';' as a comment")
    return _seconds(fields[1], "submit time (field 2)"), _seconds(fields[3], "run time (field 4)")


def _seconds(field: str, name: str) -> float:
    seconds = float(field) if len(field) < 40 and NUMBER.fullmatch(field) else math.nan
    if not abs(seconds) < LONGEST_SECONDS:
        raise ValueError(f"the {name} is {field[:30]!r}; write plain seconds such as 1234.5, or -1 if it is missing")
    return seconds
