import gzip

import pytest
from support import shared

from trimtab.simulator import swf
from trimtab.text import InputError

LOG = "; Computer: café\n1 0 5 10 1 -1\n2 30 0 -1 1 -1\n3 40 2 0 1 -1\n4 55.5 0 7.25 1 -1\n"
LINES = LOG.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "log.swf").write_bytes(data)
        return swf.read_swf(tmp_path / "log.swf")

    return read


@pytest.mark.parametrize(
    "data",
    [
        *(LOG.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(LOG.encode(), mtime=0),
        LOG.replace("\n", "\r\n\r\n").encode(),
        LOG.replace("\n", "\r").replace(" ", "\t").encode(),
        "\n".join(reversed(LINES)).encode(),
    ],
    ids=range(10),
)
def test_however_it_was_saved(read, data):
    log = read(data)
    assert (log.workload.arrivals, log.workload.sizes, log.skipped) == ([0, 40, 55.5], [10, 0, 7.25], 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "has no job"),
        (b"1 0 5 10\n2 3\n", "line 2: an SWF line has at least 4 fields"),
        (b"1 0 5 1,234\n", r"line 1: the run time \(field 4\) is '1,234'"),
        (b"1 nan 5 1\n", "submit time"),
        (gzip.compress(LOG.encode(), mtime=0)[:-9], "cannot read"),
    ],
    ids=range(5),
)
def test_bad_logs_name_the_cause(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_zipped_log_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(swf, "MOST_MEGABYTES", 1)
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        read(gzip.compress(b"\n" * 3_000_000))


def test_the_nasa_log():
    log = swf.read_swf(shared("traces/nasa-ipsc-1993.swf"))
    assert (len(log.workload), log.skipped) == (18_239, 0)
