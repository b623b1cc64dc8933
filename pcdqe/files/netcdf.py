"""A response in one NetCDF-3 file, which xarray opens without pcdqe. docs/storage.md describes the format."""

import contextlib
import json
import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from pcdqe._base import InputError, require_memory
from pcdqe._base.paths import PathLike, as_path, reading, replacing
from pcdqe.counts.rows import COUNT, ENTRY_CELLS, KINDS, LEVELS_PER_KEV
from pcdqe.counts.table import CountTable
from pcdqe.detector import Detector
from pcdqe.detector.storing import restored_detector, stored_detector
from pcdqe.files.migration import upgraded
from pcdqe.version import __version__

FORMAT, FORMAT_VERSION = "pcdqe response", 2
MOST_ROWS = 500_000_000  # SciPy writes no variable of 2 GiB or more, and `photon` takes 4 bytes a row
WRITING_BYTES = 17  # for each row: SciPy holds every variable, and a second copy of the one that it is writing
CHUNK_ROWS = 1 << 18

Attributes = dict[str, Any]

FLAGS = ("has_entry_points", "has_pixel_of_incidence", "is_mirrored", "is_summed")


class Column(NamedTuple):
    """A field of the table of counts, as a variable of the file. NetCDF-3 has only signed integers."""

    field: str
    dtype: str
    long_name: str
    shift: int = 0


BY_ENERGY = {
    "energy_kev": (">f8", {"long_name": "energy of the incident photons", "units": "keV"}),
    "photons": (">i4", {"long_name": "incident photons, with those that made no count", "units": "1"}),
    "counts": (">i4", {"long_name": "rows along count at this energy", "units": "1", "sample_dimension": "count"}),
}
COLUMNS = {
    "photon": Column("photon", ">i4", "the incident photon that made the count, from 0 at each energy"),
    "kev": Column("level", ">i2", "energy collected by the pixel, before electronic noise"),
    "column": Column("column", ">i2", "pixel along x, from the pixel of incidence"),
    "row": Column("row", ">i2", "pixel along y, from the pixel of incidence"),
    "kind": Column("kind", "i1", "where most of the charge came from"),
    "entry_x_mm": Column("entry_x", "i1", "x at which the photon entered, from its pixel's center", ENTRY_CELLS // 2),
    "entry_y_mm": Column("entry_y", "i1", "y at which the photon entered, from its pixel's center", ENTRY_CELLS // 2),
    "segment": Column("segment", "i1", "depth segment, from 0 at the entrance"),
}


def save(response: CountTable, path: PathLike) -> None:
    """See :meth:`pcdqe.Response.save`."""
    target, rows = as_path(path), response.table.size
    if rows > MOST_ROWS:
        raise InputError(f"{rows:,} counts are past the limit of {MOST_ROWS:,} in one file. Simulate fewer photons.")
    require_memory(rows * WRITING_BYTES, f"Saving {rows:,} counts", "Free some memory, or simulate fewer photons.")
    attributes = describe(response)
    by_energy = [response.energies_kev, response.photons, np.diff(response.starts)]
    with replacing(target) as partial, partial.open("wb") as stream:
        file = netcdf_file(stream, "w", version=2)
        file.createDimension("count", rows or None)  # a length of 0 is spelled as unlimited
        file.createDimension("energy_kev", response.energies_kev.size)
        for (name, (dtype, about)), values in zip(BY_ENERGY.items(), by_energy, strict=True):
            _create(file, name, dtype, "energy_kev", about)[:] = values
        for name, column in _columns(attributes).items():
            variable = _create(file, name, column.dtype, "count", _about(name, response.detector))
            values = _field(response.table, response.segment, column)
            for part in _chunks(rows):
                variable.data[part] = values[part].astype(np.int32) - column.shift
        for name, value in {**attributes, "crc32": _checksum(attributes, file.variables)}.items():
            setattr(file, name, _typed(value))
        file.flush()  # the stream is closed from here, so that SciPy does not write again after a failure


def load(path: PathLike) -> CountTable:
    """See :meth:`pcdqe.Response.load`."""
    source = as_path(path)
    with reading(source) as stream, _mapped(stream, source) as file:
        attributes = {name: _plain(value) for name, value in file._attributes.items()}
        _require_format(attributes, source)
        rows = len(file.variables["photon"].data)
        if rows > MOST_ROWS:
            raise ValueError(f"{rows:,} counts are past the limit of {MOST_ROWS:,}")
        require_memory(rows * COUNT.itemsize, f"Loading the {rows:,} counts of {source}", "Free some memory.")
        try:
            attributes = upgraded(attributes)
            if attributes["crc32"] != _checksum(attributes, file.variables):
                raise ValueError("its checksum does not match")
            return _table(attributes, file.variables)
        except InputError as error:
            raise ValueError(str(error).rstrip(".")) from None


def describe(response: CountTable) -> Attributes:
    """The file's global attributes: all that is known about a response besides its arrays."""
    meaning = {
        "seed": "none" if response.seed is None else str(response.seed),  # as text, since a seed may pass 32 bits
        **{flag: int(getattr(response, flag)) for flag in FLAGS},
        **stored_detector(response.detector),
    }
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "pcdqe_version": __version__}
    return about | meaning | {"checksummed": " ".join(meaning)}


def _columns(attributes: Attributes) -> dict[str, Column]:
    """The columns that a file with these attributes holds."""
    segments = json.loads(attributes["detector_segments"])  # their number, or their lengths
    held = dict.fromkeys(("entry_x_mm", "entry_y_mm"), attributes["has_entry_points"])
    held["segment"] = (segments if isinstance(segments, int) else len(segments)) > 1
    return {name: column for name, column in COLUMNS.items() if held.get(name, True)}


def _field(table: NDArray[np.void], segment: NDArray[np.uint8] | None, column: Column) -> NDArray[Any]:
    return segment if column.field == "segment" and segment is not None else table[column.field]


def _about(name: str, detector: Detector) -> Attributes:
    """A column's attributes, by the CF conventions: a reader applies the scale and offset, and gets keV and mm."""
    about: Attributes = {"long_name": COLUMNS[name].long_name, "units": "1"}
    if name == "kev":
        about.update(units="keV", scale_factor=1 / LEVELS_PER_KEV)
    elif name.startswith("entry"):
        cell_mm = detector.pitch_mm / ENTRY_CELLS
        about.update(units="mm", scale_factor=cell_mm, add_offset=cell_mm / 2)
    elif name == "kind":
        about.update(flag_values=np.arange(len(KINDS), dtype=np.int8), flag_meanings=" ".join(KINDS))
    return about


def _create(file: Any, name: str, dtype: str, dimension: str, about: Attributes) -> Any:
    variable = file.createVariable(name, np.dtype(dtype), (dimension,))
    for key, value in about.items():
        setattr(variable, key, _typed(value))
    return variable


def _typed(value: Any) -> Any:
    """SciPy would write a plain float in single precision, and can encode only Latin-1."""
    return np.float64(value) if isinstance(value, float) else value.encode() if isinstance(value, str) else value


def _plain(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else np.asarray(value).tolist()


def _chunks(rows: int) -> Iterator[slice]:
    return (slice(start, start + CHUNK_ROWS) for start in range(0, rows, CHUNK_ROWS))


def _checksum(attributes: Attributes, variables: Mapping[str, Any]) -> str:
    """A CRC-32 of what the file means, not of its bytes: a user may add attributes and variables of their own."""
    crc = zlib.crc32(
        json.dumps({name: attributes[name] for name in attributes["checksummed"].split()}, sort_keys=True).encode()
    )
    dtypes = {name: dtype for name, (dtype, _) in BY_ENERGY.items()}
    dtypes |= {name: column.dtype for name, column in _columns(attributes).items()}
    for name, dtype in dtypes.items():
        data = variables[name].data
        if data.dtype != dtype or data.ndim != 1:
            raise ValueError(f"{name} has the wrong type or shape")
        crc = zlib.crc32(np.ascontiguousarray(data).data, crc)
    return f"{crc:08x}"


@contextlib.contextmanager
def _mapped(stream: BinaryIO, path: Path) -> Iterator[Any]:
    """The file, mapped and not read. Whatever goes wrong with its content becomes an ``InputError``."""
    start = stream.read(4)
    if start not in (b"CDF\x01", b"CDF\x02"):
        hint = " It is in another NetCDF or HDF5 format." * start.startswith((b"\x89HDF", b"CDF\x05"))
        raise InputError(f"{path} is not a stored response.{hint} Load a file that Response.save wrote.")
    stream.seek(0)
    refusal = None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        try:
            with netcdf_file(stream, mmap=True) as file:
                yield file
        except InputError as error:
            refusal = str(error)
        except Exception as error:  # SciPy meets a damaged header with errors of many kinds
            detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
            refusal = f"{path} was cut short, damaged or edited ({detail:.200}). Copy it again, or save it again."
    if refusal:  # raised out here, so that no traceback keeps the file mapped and, on Windows, locked
        raise InputError(refusal)


def _require_format(attributes: Attributes, path: Path) -> None:
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} is a NetCDF file, but not a stored response. Load a file that Response.save wrote.")
    if (version := attributes["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format version {version}, from pcdqe {attributes.get('pcdqe_version', '?')}, which is newer "
            f"than this one. pcdqe {__version__} reads up to version {FORMAT_VERSION}: upgrade it."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"there is no format version {version}")


def _table(attributes: Attributes, variables: Mapping[str, Any]) -> CountTable:
    energies = variables["energy_kev"].data.astype(np.float64)
    photons, counts = (variables[name].data.astype(np.int64) for name in ("photons", "counts"))
    columns, rows = _columns(attributes), len(variables["photon"].data)
    table, segment = np.zeros(rows, COUNT), np.zeros(rows, np.uint8) if "segment" in columns else None
    for part in _chunks(rows):
        for name, column in columns.items():
            _field(table, segment, column)[part] = variables[name].data[part].astype(np.int32) + column.shift
    return CountTable(
        detector=restored_detector(attributes),
        energies_kev=energies,
        photons=photons,
        table=table,
        starts=np.append(0, np.cumsum(counts)),
        seed=None if attributes["seed"] == "none" else int(attributes["seed"]),
        segment=segment,
        **{flag: bool(attributes[flag]) for flag in FLAGS},
    )
