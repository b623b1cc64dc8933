"""Tube spectra from spekpy. It takes over a second to start, so its results are kept beside the compiled kernels."""

import contextlib
import functools
import os
import zlib
from importlib.metadata import version
from pathlib import Path

import numpy as np

from pcdqe._base import Array

STEP_KEV = 0.5
HIGHEST_KVP = {"W": 500} | dict.fromkeys(("Mo", "Rh", "Cr", "Cu", "Ag", "Au"), 50)  # by anode, in spekpy's model


@functools.lru_cache(maxsize=64)
def tube_histogram(kvp: float, anode_angle_deg: float, aluminum_mm: float, anode: str = "W") -> tuple[Array, ...]:
    """The edges of the bins in keV, and the photons in each, per mm² and per mAs at 1 m."""
    path = _cache_path(kvp, anode_angle_deg, aluminum_mm, anode)
    table = _stored(path)
    if table is None:
        import spekpy

        tube = spekpy.Spek(kvp=kvp, th=anode_angle_deg, dk=STEP_KEV, targ=anode).filter("Al", aluminum_mm)
        table = np.array(tube.get_spectrum(diff=False), dtype=np.float64)
        with contextlib.suppress(OSError):  # a read-only installation computes it each time
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(_checksum(table.tobytes()) + table.tobytes())
    centers, per_cm2 = table
    return np.append(centers, centers[-1] + STEP_KEV) - STEP_KEV / 2, per_cm2 / 100


def _cache_path(*settings: float | str) -> Path:
    """A name that changes with the settings, with spekpy's version and with this file."""
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(__file__).with_name("__pycache__"))
    source = _checksum(Path(__file__).read_bytes()).hex()
    return folder / f"tube-{'-'.join(map(str, settings))}-{version('spekpy')}-{source}.bin"


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)


def _stored(path: Path) -> Array | None:
    """The table in ``path``, unless the file is missing, damaged or still being written."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[4:] and content[:4] == _checksum(content[4:]):
            return np.frombuffer(content[4:]).reshape(2, -1)
    return None
