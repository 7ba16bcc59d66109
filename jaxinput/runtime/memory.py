"""Free compiled programs, which JAX would otherwise keep for as long as the process lasts."""

import contextlib
import ctypes
import gc
import mmap
from pathlib import Path

import jax

_MAPS = Path("/proc/self/maps")
_MOST_MAPS = Path("/proc/sys/vm/max_map_count")
_CROWDED = 0.6
# A few cells' programs. Cells of one shape share theirs, and so never come to this.
_MOST_GROWTH = 300e6


def free_programs_if_crowded() -> None:
    """A program holds dozens of memory maps, and XLA crashes at Linux's limit on those."""
    with contextlib.suppress(OSError, ValueError):
        if _MAPS.read_bytes().count(b"\n") > _CROWDED * int(_MOST_MAPS.read_text()):
            jax.clear_caches()


class LevelMemory:
    """Keeps a process level over pieces of work that each compile programs of their own."""

    def __init__(self) -> None:
        self._floor: int | None = None

    def before_new_work(self) -> None:
        """Where the system does not say how much the process holds, it frees them every time."""
        resident = _resident_bytes()
        if resident is None or resident - (self._floor or resident) > _MOST_GROWTH:
            _free_programs()
            self._floor = None
        self._floor = self._floor or _resident_bytes()


def _free_programs() -> None:
    jax.clear_caches()
    gc.collect()
    # glibc keeps what was freed, and Dask would go on counting it against the worker's limit.
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _resident_bytes() -> int | None:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    except OSError:
        return None
