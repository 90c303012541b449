"""Arrays that wait in a temporary file, so that results need not fit in memory."""

import os
import tempfile
import threading
import weakref
from dataclasses import dataclass
from typing import IO

import numpy as np

from spde_hydro.arrays import Floats

IN_MEMORY_BYTES = 200_000_000


class Scratch:
    """A store of arrays, which keeps them in memory up to `IN_MEMORY_BYTES`, and the rest on disk.

    The file on disk is temporary, and is deleted when this object is garbage collected.
    """

    def __init__(self) -> None:
        self._bytes_in_memory = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def keep(self, array: Floats) -> "Kept":
        """Store an array, and return it or a stand-in that reads its rows back when it is sliced."""
        if self._bytes_in_memory + array.nbytes <= IN_MEMORY_BYTES or not array.size:
            self._bytes_in_memory += array.nbytes
            return array
        with self._lock:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="spde-hydro-")  # noqa: SIM115 - closed with this
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, os.SEEK_END)
            try:
                self._file.write(np.ascontiguousarray(array, dtype=float).data)
                self._file.flush()
            except OSError as error:
                raise OSError(
                    f"cannot keep the estimates in {tempfile.gettempdir()} ({error}): "
                    "make room there, or set TMPDIR to a larger disk"
                ) from None
        return OnDisk(self, offset, array.shape)

    def read(self, offset: int, shape: tuple[int, ...]) -> Floats:
        """Read an array of floats that starts `offset` bytes into the file."""
        assert self._file is not None
        array = np.empty(shape)
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(array.data)  # type: ignore[attr-defined]
        return array


@dataclass(frozen=True, eq=False)
class OnDisk:
    """An array of floats in a scratch file, of which consecutive rows can be read."""

    scratch: Scratch
    offset: int
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice) -> Floats:
        first, last, _ = rows.indices(self.shape[0])
        row_bytes = np.dtype(float).itemsize * int(np.prod(self.shape[1:]))
        return self.scratch.read(self.offset + first * row_bytes, (last - first, *self.shape[1:]))


Kept = Floats | OnDisk
