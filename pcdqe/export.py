"""Results as xarray datasets and pandas tables, with named axes and units."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcdqe._base import InputError, optional, require_memory
from pcdqe.counts.batches import Estimate
from pcdqe.counts.rows import KINDS, LEVELS_PER_KEV, Counts, entry_mm
from pcdqe.imaging.dqe import ImageDQE
from pcdqe.projection.fisher import TaskDQE
from pcdqe.projection.tasks import CramerRaoBound
from pcdqe.readout.bins import BinnedResponse
from pcdqe.readout.integration import IntegratedResponse
from pcdqe.readout.linear import Spread
from pcdqe.readout.matrix import ResponseMatrix
from pcdqe.readout.matrix_bins import MatrixBins
from pcdqe.readout.summaries import CountSpectrum, Multiplicity
from pcdqe.response import Response
from pcdqe.spectrum import Spectrum

Axes = str | Sequence[str] | Mapping[str, ArrayLike]
Unnamed = list[tuple[str, Any]]  # the user's name for each axis that has none, with its labels or None

UNITS = {"_per_mm": "1/mm", "_kev": "keV", "_mm": "mm", "_um": "µm", "_ns": "ns", "_deg": "degree", "kvp": "kV"}
BIN, BINS, MATERIALS = ("bin",), ("bin", "other_bin"), ("material", "other_material")
BYTES_PER_COUNT = 150  # in a table of 64-bit columns, and in the copy that pandas makes


class Parts(NamedTuple):
    """Variables and coordinates, each as (axes, values, perhaps a unit). The first variable has the main axes."""

    variables: dict[str, tuple[Any, ...]]
    coordinates: dict[str, tuple[Any, ...]]
    attributes: dict[str, Any]


def to_xarray(result: Any, axes: Axes = ()) -> Any:
    """A result, or a sweep of results, as an `xarray.Dataset` with named axes and units. Needs the ``tables`` extra.

    Args:
        result: A spectrum, a response, or what was computed from one: counts, bins, a PSF, a bound, a multiplicity or a
            DQE. A list or dict of such results is a sweep, and adds an axis. A list or dict of sweeps adds two. Results
            of unequal length are padded with NaN.
        axes: Names for the axes that have none, from the outside in: those of the sweep, then those of an array of
            estimates. A dict gives their labels too, as in ``{"lowest_kev": [0, 5, 10]}``. A name that ends in a unit,
            such as ``_kev``, gets that unit.
    """
    return _convert(result, _unnamed(axes), as_table=False, depth=0)


def to_pandas(result: Any, axes: Axes = ()) -> Any:
    """What `to_xarray` takes, as a flat `pandas.DataFrame`: a column for each axis and for each quantity.

    A table has one set of axes. So it holds the means of a `BinnedResponse`, the matrices over materials of a bound,
    and the DQEs of an image, and leaves their other arrays to `to_xarray`. The units are in ``attrs["units"]``.
    """
    return _convert(result, _unnamed(axes), as_table=True, depth=0)


def _unnamed(axes: Axes) -> Unnamed:
    names: Any = axes if isinstance(axes, Mapping | list | tuple) else [axes]
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise InputError(f"axes must be a name, a list of distinct names, or a dict of labels, not {axes!r:.60}.")
    return [(name, axes[name] if isinstance(axes, Mapping) else None) for name in names]


def _axis(unnamed: Unnamed, default: str, keys: Sequence[Any]) -> tuple[str, list[Any]]:
    """The name and the labels of the next axis."""
    name, labels = unnamed[0] if unnamed else (default, None)
    labels = keys if labels is None else labels
    if not hasattr(labels, "__len__") or isinstance(labels, str) or len(labels) != len(keys):
        raise InputError(f"The axis {name} needs a list of {len(keys)} labels, not {labels!r:.60}.")
    if not all(map(np.isscalar, labels)):
        raise InputError(
            f"Each label of the axis {name} must be one number or name. For a sweep over two things, nest the lists "
            "or dicts; for pairs of frequencies, give their distances from 0."
        )
    return name, list(labels)


def _units(name: str) -> str | None:
    return next((unit for ending, unit in UNITS.items() if name.lower().endswith(ending)), None)


def _convert(result: Any, unnamed: Unnamed, *, as_table: bool, depth: int) -> Any:
    xarray, pandas = (optional(module, "Converting results", extra="tables") for module in ("xarray", "pandas"))
    if not isinstance(result, Mapping | list | tuple):
        dataset = _dataset(xarray, _parts(result, unnamed))
        return _table(pandas, dataset) if as_table else dataset
    members = list(result.values() if isinstance(result, Mapping) else result)
    if len({isinstance(each, Mapping | list | tuple) or _family(each) for each in members}) != 1:
        raise InputError("A sweep must hold at least one result, and all of one kind. Convert each kind by itself.")
    keys = list(result) if isinstance(result, Mapping) else range(len(members))
    name, labels = _axis(unnamed, f"case_{depth + 1}" if depth else "case", keys)
    converted = [_convert(each, unnamed[1:], as_table=as_table, depth=depth + 1) for each in members]
    if name in converted[0] or name in getattr(converted[0], "dims", ()):
        raise InputError(f"These results already have a {name}. Give the sweep's axis another name.")
    unit = _units(name)
    if as_table:
        table = pandas.concat(converted, ignore_index=True)
        table.insert(0, name, pandas.Index(labels).repeat([len(each) for each in converted]))
        table.attrs = {"units": ({name: unit} if unit else {}) | converted[0].attrs["units"]}
        return table
    axis = xarray.DataArray(labels, dims=name, name=name, attrs={"units": unit} if unit else {})
    options = {"coords": "different", "compat": "equals", "join": "outer", "combine_attrs": "drop_conflicts"}
    try:
        return xarray.concat(converted, axis, data_vars="all", **options)
    except ValueError as error:
        raise InputError(f"The results along {name} do not share their axes ({error}). Use to_pandas.") from None


def _family(result: Any) -> type:
    return TaskDQE if isinstance(result, TaskDQE) else type(result)


def _dataset(xarray: Any, parts: Parts) -> Any:
    def described(name: str, axes: tuple[str, ...], values: Any, unit: str | None = None) -> tuple[Any, ...]:
        values = np.array(values)  # a copy that the user may change
        unit = unit or _units(name) or ("1" if values.dtype.kind in "iuf" and axes != (name,) else None)
        return axes, values, {"units": unit} if unit else {}

    variables, coordinates = ({name: described(name, *entry) for name, entry in part.items()} for part in parts[:2])
    return xarray.Dataset(variables, coordinates, parts.attributes)


def _table(pandas: Any, dataset: Any) -> Any:
    main = next(iter(dataset.data_vars.values())).dims
    dataset = dataset.drop_dims(set(dataset.dims) - set(main))
    if main:
        table = dataset.to_dataframe(main).reset_index()
        table = table[[*main, *(name for name in dataset.coords if name not in main), *dataset.data_vars]]
    else:
        table = pandas.DataFrame({name: [value.item()] for name, value in dataset.data_vars.items()})
    table.attrs = {"units": {name: each.units for name, each in dataset.items() if "units" in each.attrs}}
    table.attrs["units"] |= {name: each.units for name, each in dataset.coords.items() if "units" in each.attrs}
    return table


def _parts(result: Any, unnamed: Unnamed) -> Parts:
    if isinstance(result, Estimate):
        return _of_estimate(result, unnamed)
    convert = next((convert for kind, convert in _CONVERTERS.items() if isinstance(result, kind)), None)
    if convert is None:
        raise InputError(
            f"A {type(result).__name__} is not a result that can be converted. Give a spectrum, a response, or what "
            "was computed from one, such as a DQE, or a list or dict of them."
        )
    if unnamed:
        raise InputError(f"There is no axis left to name {unnamed[0][0]}. Give one name for each level of the sweep.")
    return convert(result)


def _of_estimate(result: Estimate, unnamed: Unnamed) -> Parts:
    shape = np.shape(result.value)
    if len(unnamed) > len(shape):
        raise InputError(f"There is no axis left to name {unnamed[len(shape)][0]}. Leave that name out.")
    defaults = ["point", *(f"point_{i + 1}" for i in range(1, len(shape)))]
    axes = dict(_axis(unnamed[i:], defaults[i], range(size)) for i, size in enumerate(shape))
    variables = {"value": (tuple(axes), result.value), "error": (tuple(axes), result.error)}
    return Parts(variables, _along(**axes), {})


def _along(**labels: Any) -> dict[str, tuple[Any, ...]]:
    return {name: ((name,), values) for name, values in labels.items()}


def _histogram(edges_kev: Any, centers_kev: Any, **amounts: Any) -> Parts:
    axis = ("energy_kev",)
    edges = {"lower_kev": (axis, edges_kev[:-1]), "upper_kev": (axis, edges_kev[1:])}
    return Parts({name: (axis, values) for name, values in amounts.items()}, _along(energy_kev=centers_kev) | edges, {})


def _of_spectrum(result: Spectrum) -> Parts:
    return _histogram(result.edges_kev, result.energies_kev, photons=result.photons)


def _of_count_spectrum(result: CountSpectrum) -> Parts:
    amounts = {"total": result.total, "primary": result.primary, **result.by_kind}
    return _histogram(result.edges_kev, result.energies_kev, **amounts)


def _by_count(columns: dict[str, Any]) -> Parts:
    variables = {name: (("count",), values) for name, values in columns.items() if values is not None}
    return Parts(variables, _along(count=np.arange(len(columns["photon"]))), {})


def _of_counts(result: Counts) -> Parts:
    columns = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    photons = columns.pop("photons")
    parts = _by_count(columns)
    parts.variables["kev"] += ("keV",)
    parts.variables["photons"] = ((), photons)
    return parts


def _of_response(result: Response) -> Parts:
    from pcdqe.files.netcdf import describe

    table, sizes = result.table, np.diff(result.starts)
    require_memory(BYTES_PER_COUNT * table.size, f"A table of {table.size:,} counts", "Convert response.counts(kev).")
    columns: dict[str, Any] = {name: table[name].astype(np.int64) for name in ("photon", "column", "row")}
    columns = {"incident_kev": np.repeat(result.energies_kev, sizes), **columns}
    columns |= {"kev": table["level"] / LEVELS_PER_KEV, "kind": np.array(KINDS, dtype=object)[table["kind"]]}
    if result.segment is not None:
        columns["segment"] = result.segment.astype(np.int64)
    if result.has_entry_points:
        columns |= {f"{axis}_mm": entry_mm(table[axis], result.detector.pitch_mm) for axis in ("entry_x", "entry_y")}
    parts = _by_count(columns)
    parts.variables["kev"] += ("keV",)
    parts.variables["photons"] = (("energy_kev",), result.photons)
    parts.coordinates.update(_along(energy_kev=result.energies_kev))
    of_the_file = ("format", "format_version", "checksummed")
    parts.attributes.update({name: value for name, value in describe(result).items() if name not in of_the_file})
    return parts


def _bins(size: int, thresholds_kev: Any, axes: tuple[str, ...]) -> dict[str, tuple[Any, ...]]:
    coordinates = _along(**dict.fromkeys(axes, np.arange(size)))
    if thresholds_kev is not None:
        coordinates |= {axis.replace("bin", "threshold_kev"): ((axis,), thresholds_kev) for axis in axes}
    return coordinates


def _of_bins(result: BinnedResponse | IntegratedResponse | MatrixBins) -> Parts:
    units = ("keV", "keV2") if isinstance(result, IntegratedResponse) else (None, None)
    variables: dict[str, tuple[Any, ...]] = {
        "mean": (("energy_kev", *BIN), result.mean, units[0]),
        "second_moment": (("energy_kev", *BINS), result.second_moment, units[1]),
    }
    if not isinstance(result, MatrixBins):
        variables |= {"false_counts": (BIN, result.false_counts), "noise_rms_kev": ((), result.noise_rms_kev)}
    bins = _bins(result.thresholds_kev.size, result.thresholds_kev, BINS)
    return Parts(variables, _along(energy_kev=result.energies_kev) | bins, {})


def _of_matrix(result: ResponseMatrix) -> Parts:
    axes = _along(incident_kev=result.incident_kev, measured_kev=result.measured_kev)
    return Parts({"counts": (tuple(axes), result.counts)}, axes, {})


def _of_spread(result: Spread) -> Parts:
    energies, bin_axes = result.energies_kev, BINS[: result.values.ndim - 2]
    first: dict[str, Any] = {"column": result.offsets, "row": result.offsets}
    first = first if energies is None else {"energy_kev": energies, "column": result.offsets}
    bins = _bins(result.values.shape[-1], result.thresholds_kev, bin_axes)
    name = "psf" if bin_axes == BIN else "autocovariance"
    return Parts({name: ((*first, *bin_axes), result.values)}, _along(**first) | bins, {})


def _of_bound(result: CramerRaoBound) -> Parts:
    layout = {
        "covariance": (MATERIALS, "mm2"),
        "ideal_covariance": (MATERIALS, "mm2"),
        "fisher": (MATERIALS, "1/mm2"),
        "ideal_fisher": (MATERIALS, "1/mm2"),
        "easiest": (MATERIALS[:1], "1"),
        "hardest": (MATERIALS[:1], "1"),
        "counts": (BIN, "1"),
        "count_covariance": (BINS, "1"),
        "jacobian": ((*BIN, "material"), "1/mm"),
    }
    variables = {name: (axes, getattr(result, name), unit) for name, (axes, unit) in layout.items()}
    materials = _along(**dict.fromkeys(MATERIALS, tuple(material.name for material in result.basis)))
    return Parts(variables, materials | _bins(result.counts.size, None, BINS), {})


def _numbers(result: Any, names: Sequence[str], prefix: str = "") -> dict[str, tuple[Any, ...]]:
    return {prefix + name: ((), getattr(result, name)) for name in names}


def _of_dqe(result: TaskDQE) -> Parts:
    names = [field.name for field in dataclasses.fields(TaskDQE)]
    variables = _numbers(result, names)
    if isinstance(result, ImageDQE):
        variables |= {name: (MATERIALS, getattr(result, name)) for name in ("covariance", "ideal_covariance")}
        with contextlib.suppress(InputError):  # deposits without entry points have no contrast
            variables |= _numbers(result.corrected, names, "corrected_") | {"contrast": (MATERIALS, result.contrast)}
    return Parts(variables, {}, {})


def _of_multiplicity(result: Multiplicity) -> Parts:
    names = [field.name for field in dataclasses.fields(result)]
    return Parts(_numbers(result, [*names, "spr", "penalty", "geometric_penalty", "geometric_dqe"]), {}, {})


_CONVERTERS: dict[type, Any] = {
    Spectrum: _of_spectrum,
    CountSpectrum: _of_count_spectrum,
    Counts: _of_counts,
    Response: _of_response,
    BinnedResponse: _of_bins,
    IntegratedResponse: _of_bins,
    MatrixBins: _of_bins,
    ResponseMatrix: _of_matrix,
    Spread: _of_spread,
    CramerRaoBound: _of_bound,
    TaskDQE: _of_dqe,
    Multiplicity: _of_multiplicity,
}
