"""The state folder: one JSON file for each loop, replaced atomically, and a lock."""

import fcntl
import itertools
import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from trimtab.saved import NewerStateError, State, StateError, envelope, opening
from trimtab.text import InputError

log = logging.getLogger("trimtab")

MOST_BYTES = 64 << 20


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder against other daemons. The kernel lets go however this process ends."""
    try:
        # Others may pass through to the control socket, but cannot list the folder or read its files.
        folder.mkdir(mode=0o711, parents=True, exist_ok=True)
        lock = os.open(folder / "lock", os.O_RDONLY | os.O_CREAT, 0o600)
    except OSError as error:
        raise InputError(f"cannot use {folder}: {error.strerror}; set state_dir to a folder you can write") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another trimtab daemon is using {folder}; stop it, or set another state_dir") from None
        yield
    finally:
        os.close(lock)


class StateFile:
    def __init__(self, folder: Path, loop: str, adapter: str) -> None:
        self.path = folder / f"{loop}.json"
        self._loop, self._adapter = loop, adapter

    def load_into(self, resume: Callable[[State], None]) -> bool:
        """Whether there was state to resume. An unusable file is set aside; one from a later release is refused."""
        try:
            with self.path.open("rb") as file:
                resume(self._tuner_state(file.read(MOST_BYTES)))
        except FileNotFoundError:
            return False
        except (NewerStateError, OSError) as error:
            raise InputError(f"cannot resume from {self.path}: {getattr(error, 'strerror', error)}") from None
        except StateError as error:
            self._set_aside(error)
            return False
        return True

    def _tuner_state(self, data: bytes) -> State:
        try:
            saved = json.loads(data)
        except (ValueError, RecursionError):
            raise StateError("it is not JSON") from None
        with opening(saved, "Loop"):
            if saved["adapter"] != self._adapter:
                raise StateError(f"it was saved by the {saved['adapter']!r} adapter")
            return dict(saved["tuner"])

    def _set_aside(self, cause: StateError) -> None:
        places = (self.path.with_name(f"{self.path.name}.unusable-{n}") for n in itertools.count(1))
        aside = next(place for place in places if not place.exists())
        try:
            self.path.rename(aside)
        except OSError as error:
            raise InputError(f"{self.path} is unusable ({cause}) and cannot be moved: {error.strerror}") from None
        log.warning("%s: starting afresh, since the state is unusable: %s. It is kept as %s", self._loop, cause, aside)

    def save(self, tuner: State) -> None:
        data = json.dumps(envelope("Loop", adapter=self._adapter, tuner=tuner), allow_nan=False).encode()
        draft = self.path.with_name(f".{self.path.name}.new")
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path)
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
