"""A real `trimtab run`, and real submissions to it."""

import re
import subprocess
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from support import TRIMTAB, eventually

POOL = """
[[loop]]
name = "jobs"
adapter = "pool"
slots = 1
"""


def scrape(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=10) as page:
        return [sample for family in text_string_to_metric_families(page.read().decode()) for sample in family.samples]


def total(samples, name, **labels):
    return sum(s.value for s in samples if s.name == f"trimtab_{name}" and labels.items() <= s.labels.items())


class Daemon:
    def __init__(self, folder, env=None):
        self.folder, self.env = folder, env
        self.config, self.state = folder / "trimtab.toml", folder / "trimtab.state"
        self._log = folder / "daemon.log"
        self._started = []

    def configure(self, text):
        self.config.write_text(f'metrics_listen = "127.0.0.1:0"\n{text}')

    def start(self, text=None):
        if text is not None:
            self.configure(text)
        with self._log.open("w") as log:
            self.process = self._spawn(["run", self.config], stderr=log, env=self.env)
        eventually(lambda: "metrics at" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.url = re.search(r"metrics at (\S+)", self.log)[1]
        return self

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0
        assert "Traceback" not in self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def metric(self, name, **labels):
        return total(scrape(self.url), name, **labels)

    def submit(self, *command, loop=None, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        flags = ["--config", self.config, *(["--loop", loop] if loop else [])]
        return self._spawn(["submit", *flags, "--", *command], **pipes | options)

    def _spawn(self, arguments, **options):
        self._started.append(subprocess.Popen([TRIMTAB, *map(str, arguments)], **options))
        return self._started[-1]

    def clean_up(self):
        for process in self._started:
            with process:
                process.kill()
