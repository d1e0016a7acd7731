"""The checksums of a run's inputs and tables, computed on a thread while the run goes on."""

import os
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpuexpr.backend.checksum import checksum


class Checksums:
    """Reading and hashing both release the GIL, so a large input costs a run no time of its own."""

    def __init__(self) -> None:
        self._found: dict[Path, str] = {}
        self._threads: dict[Path, threading.Thread] = {}
        self._stopped = False

    @classmethod
    def of_files_among(cls, options: Mapping[str, Any]) -> "Checksums":
        """A folder may hold much that is never read, so its files wait until the reader has named them."""
        named = [Path(path) for key in ("file", "files") for path in options.get(key, ())]
        checksums = cls()
        checksums.begin([path for path in named if os.path.isfile(path.expanduser())])
        return checksums

    def begin(self, paths: Sequence[Path]) -> None:
        distinct = dict.fromkeys(path.expanduser() for path in paths)
        new = [path for path in distinct if path not in self._threads]
        if new:
            # A daemon, so that an error or Ctrl-C does not wait for the end of the file.
            thread = threading.Thread(target=self._hash, args=(new,), name="gpuexpr checksums", daemon=True)
            self._threads |= dict.fromkeys(new, thread)
            thread.start()

    def of(self, path: Path) -> str:
        """Wait for a checksum that was begun, or else compute it now."""
        path = path.expanduser()
        if path in self._threads:
            self._threads[path].join()
        return self._found.get(path) or checksum(path)

    def stop(self) -> None:
        """Begin no other file."""
        self._stopped = True

    def _hash(self, paths: list[Path]) -> None:
        for path in paths:
            # `of` tries again, and raises where the error can be reported.
            with suppress(OSError):
                if not self._stopped:
                    self._found[path] = checksum(path)
