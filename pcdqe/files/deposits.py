"""Deposits from another Monte Carlo program, made into a response by the same charge cloud as our own."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcdqe._base import InputError, instance, integer, number, progress, require_memory, warn
from pcdqe.counts.collection import counts_from, photons_at_once, pixels_per_cloud
from pcdqe.counts.rows import (
    COUNT,
    DEPOSIT,
    ENERGY_RANGE_KEV,
    ENTRY_CELLS,
    MOST_ENERGIES,
    MOST_PHOTONS,
    Deposits,
    Merged,
)
from pcdqe.counts.rows import UNKNOWN as UNKNOWN_KIND
from pcdqe.counts.table import CountTable
from pcdqe.detector import Detector
from pcdqe.files import placement, runs
from pcdqe.files.fluorescence import FluorescenceCheck
from pcdqe.files.placement import Frame, nearest_pixel, within_pixel
from pcdqe.files.runs import Run

MOST_DEPOSITS = 2_000_000_000
WORKING_BYTES = 200  # for each deposit of the energy in hand
ENERGY_DECIMALS = 4  # incident energies that agree to 0.1 eV are one, whatever precision they were kept in

Photons = int | Mapping[float, int]


class _Counted(NamedTuple):
    counts: Merged
    events: int
    events_in_first_pixel: int
    covers_the_pixel: bool
    largest_share: float  # of its photon's energy that any event left
    seems_shrunk: bool


def import_deposits(
    detector: Detector,
    frame: Frame,
    event: ArrayLike,
    position_mm: ArrayLike,
    deposit_kev: ArrayLike,
    incident_kev: ArrayLike,
    photons: Photons,
    entry_mm: ArrayLike | None,
) -> CountTable:
    """See :meth:`pcdqe.Response.from_deposits`."""
    events = _array("event", event, None)
    size = events.size
    require_room(size, 0)
    positions, amounts = _array("position_mm", position_mm, size, (3,)), _array("deposit_kev", deposit_kev, size)
    entries = None if entry_mm is None else _array("entry_mm", entry_mm, size, (2, 3))
    if np.isscalar(incident_kev) or getattr(incident_kev, "ndim", None) == 0:
        groups: dict[float, Any] = {energy_of(incident_kev): slice(None)}
    else:
        groups = _rows_by_energy(_array("incident_kev", incident_kev, size))
    incident = photons_by_energy(photons, groups)
    require_room(size, max((events[rows].size for rows in groups.values()), default=0))

    def each_run() -> Iterator[Run]:
        for kev, count in incident.items():
            rows = groups.get(kev, slice(0))
            yield Run(
                kev, count, events[rows], positions[rows], amounts[rows], None if entries is None else entries[rows]
            )

    return table_of(each_run(), detector, frame, size)


def frame_of(detector: Detector, origin_mm: ArrayLike, beam_axis: str, stack_axis: str | None) -> Frame:
    """Check the detector and its place."""
    instance("detector", detector, Detector, "pcdqe.Detector.edge_on_silicon()")
    return Frame.of(origin_mm, beam_axis, stack_axis, detector)


def energy_of(value: Any, name: str = "incident_kev") -> float:
    """One incident energy, checked and rounded."""
    lowest, highest = ENERGY_RANGE_KEV
    if not lowest <= (kev := round(number(name, value), ENERGY_DECIMALS)) <= highest:
        raise InputError(f"{name} must be from {lowest:g} to {highest:g} keV, not {kev:g}. Convert eV or MeV to keV.")
    return kev


def photons_by_energy(photons: Photons, energies: Iterable[float]) -> dict[float, int]:
    """The incident photons at each energy, in increasing order. A mapping may add energies that left no deposit."""
    if not isinstance(photons, Mapping):
        if isinstance(photons, list | tuple) or getattr(photons, "ndim", 0) > 0:
            raise InputError("photons must be one number for every energy, or a dict such as {40: 1000, 70: 2000}.")
        return dict.fromkeys(sorted(energies), integer("photons", photons, at_least=1, at_most=MOST_PHOTONS))
    found = {
        energy_of(kev, "Each key of photons"): integer(f"photons[{kev}]", count, at_least=1, at_most=MOST_PHOTONS)
        for kev, count in photons.items()
    }
    if len(found) != len(photons) or len(found) > MOST_ENERGIES:
        raise InputError(f"photons must have at most {MOST_ENERGIES:,} energies, each at least 0.1 eV from the next.")
    if missing := sorted(set(energies) - set(found)):
        raise InputError(f"photons does not say how many photons had {missing[0]:g} keV. Add that energy to it.")
    return dict(sorted(found.items()))


def require_room(deposits: int, at_one_energy: int) -> None:
    """Refuse an import that is past the limit, or that memory cannot hold."""
    if deposits > MOST_DEPOSITS:
        raise InputError(f"{deposits:,} deposits are past the limit of {MOST_DEPOSITS:,}. Import fewer photons.")
    size = deposits * (16 + 2 * COUNT.itemsize) + at_one_energy * WORKING_BYTES
    require_memory(size, f"Importing {deposits:,} deposits", "Import fewer photons.")


def table_of(all_runs: Iterable[Run], detector: Detector, frame: Frame, deposits: int) -> CountTable:
    """The counts of runs in increasing order of energy, which hold ``deposits`` in all."""
    if not deposits:
        raise InputError("There are no deposits. Check that the beam meets the sensor and that deposits were recorded.")
    energies, photons, counted, with_entries = [], [], [], False
    fluorescence = FluorescenceCheck(detector)
    with progress(deposits, "Importing", "deposits") as bar:
        for run in all_runs:
            counted.append(_count(run, detector, frame, fluorescence))
            energies.append(run.incident_kev)
            photons.append(run.photons)
            with_entries = run.entry_mm is not None
            bar.update(run.event.size)
    if (share := max(each.largest_share for each in counted)) < 0.002:
        raise InputError(
            f"No event leaves more than {share:.2%} of its photon's energy. Deposits must be in keV: "
            "multiply MeV by 1000."
        )
    if any(each.seems_shrunk for each in counted):
        warn(
            f"The deposits lie in the first tenth of the sensor's {detector.depth_mm:g} mm, though many photons should "
            "get farther. Check that positions are in mm and not in cm or m, and the detector's depth."
        )
    else:
        fluorescence.judge()
    uneven = [kev for kev, each in zip(energies, counted, strict=True) if not each.covers_the_pixel]
    if uneven:
        warn(
            f"At {uneven[0]:g} keV the entry points do not cover a pixel evenly. The results hold for this beam only, "
            "and the frequency response will be refused. Spread the beam over a whole number of pixels."
        )
    events = sum(each.events for each in counted)
    in_first_pixel = sum(each.events_in_first_pixel for each in counted)
    table, segment = _joined([each.counts for each in counted])
    has_entry_points = with_entries and not uneven
    on_first_pixel = in_first_pixel > placement.SHARE_IN_FIRST_PIXEL * events - 2 * events**0.5 or not events
    if with_entries and not on_first_pixel:
        warn(
            f"Only {in_first_pixel / events:.0%} of the events leave energy in the pixel that their photon entered. "
            "Check that the entry points are in mm, in the frame of the deposits, and matched to their events."
        )
    if not has_entry_points:
        table["entry_x"] = table["entry_y"] = 0
    return CountTable(
        detector=detector,
        energies_kev=np.array(energies),
        photons=np.array(photons),
        starts=np.cumsum([0] + [each.counts.rows.size for each in counted]),
        table=table,
        segment=segment if detector.n_segments > 1 else None,
        seed=None,
        has_entry_points=has_entry_points,
        has_pixel_of_incidence=with_entries or on_first_pixel,
    )


def _array(name: str, values: ArrayLike, size: int | None, columns: tuple[int, ...] = ()) -> NDArray[Any]:
    """``values`` as an array of numbers with a row for each deposit. An array is not copied."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, with rows of equal length.") from None
    if array.dtype.kind not in "iuf" or np.ma.is_masked(values):
        raise InputError(f"{name} must be an array of numbers, with none masked, not of {array.dtype}.")
    rows = array.size if size is None else size
    if array.size == rows == 0:
        return array.reshape(0, *columns[:1])
    shapes: list[tuple[int, ...]] = [(rows, width) for width in columns]
    if array.shape not in (shapes or [(rows,)]):
        wanted = " or ".join(f"({rows}, {width})" for width in columns) or f"({rows},)"
        cure = " For points listed by event, pass points[event]." if name == "entry_mm" else ""
        raise InputError(f"{name} needs one row for each deposit: the shape {wanted}, not {array.shape}.{cure}")
    return array


def _rows_by_energy(incident_kev: NDArray[np.number]) -> dict[float, Any]:
    distinct = np.unique(incident_kev)
    if np.unique(distinct.astype(np.float64).round(ENERGY_DECIMALS)).size > MOST_ENERGIES:
        raise InputError(
            f"incident_kev has {distinct.size:,} different values, and the limit is {MOST_ENERGIES:,}. "
            "Simulate single energies, such as every keV: any spectrum can be applied afterward."
        )
    order = np.argsort(incident_kev, kind="stable")
    starts = np.append(np.searchsorted(incident_kev, distinct, sorter=order), order.size)
    spans: dict[float, tuple[int, int]] = {}
    for value, start, stop in zip(distinct, starts[:-1], starts[1:], strict=True):
        kev = energy_of(value)
        spans[kev] = spans.get(kev, (start, stop))[0], stop
    return {kev: order[start:stop] for kev, (start, stop) in spans.items()}


def _count(run: Run, detector: Detector, frame: Frame, fluorescence: FluorescenceCheck) -> _Counted:
    """Check one energy's deposits, drop those that the sensor loses, and put the rest through the charge cloud."""
    if not run.event.size or not run.deposit_kev.any():
        runs.check_absence(run, detector)
        return _Counted(_joined([]), 0, 0, True, 0.0, False)
    runs.require_numbers(run)
    pieces = pixels_per_cloud(detector, run.incident_kev) * run.event.size
    require_memory(pieces * COUNT.itemsize, "Spreading these deposits' clouds", "Import fewer photons.")
    labels, one_row, index = np.unique(run.event, return_index=True, return_inverse=True)
    if labels.size > run.photons:
        raise InputError(
            f"At {run.incident_kev:g} keV there are {labels.size:,} events but only {run.photons:,} photons. "
            "photons is the number that were incident, with those that left no deposit."
        )
    kev = run.deposit_kev.astype(np.float64)
    totals = np.bincount(index, kev).astype(np.float64, copy=False)
    runs.require_conserved(run, labels, totals)
    x, y, z = (frame.coordinate(run.position_mm, axis) for axis in range(3))
    runs.require_inside(run, z, kev, detector, frame)
    placement.require_foils_across_y(x[kev > 0], y[kev > 0], detector)
    slack = frame.rounding_mm(z, 2)
    live = (kev > 0) & (z >= detector.dead_layer_mm - slack) & (z <= detector.depth_mm - detector.dead_layer_mm + slack)
    if detector.foil:
        live &= placement.in_a_wafer(run.position_mm, frame, detector)

    cells = np.zeros((labels.size, 2), np.uint8)
    covers = True
    if run.entry_mm is not None:
        entry = runs.entry_points(run, frame, one_row, index)
        inside = within_pixel(entry, detector)
        x, y = x - (entry - inside)[index, 0], y - (entry - inside)[index, 1]
        cells[:] = np.clip((inside / detector.pitch_mm + 0.5) * ENTRY_CELLS, 0, ENTRY_CELLS - 1)
        covers = placement.covers_the_pixel(inside[:, 0], inside[:, 1], detector)
        if detector.gap_mm:  # a photon that enters over a reflector is lost, as in a simulation
            live &= (np.abs(inside).max(axis=1) <= (detector.pitch_mm - detector.gap_mm) / 2)[index]
    elif detector.gap_mm:
        raise InputError(
            "A photon that enters over a gap is lost, which needs its entry point. Give entry points, "
            "or use gap_mm=0 if the other program models the reflectors."
        )
    runs.require_near(run, np.maximum(np.abs(x), np.abs(y)) * live, detector)

    deposits = np.zeros(np.count_nonzero(live), DEPOSIT)
    deposits["x"], deposits["y"], deposits["kev"], deposits["photon"] = x[live], y[live], kev[live], index[live]
    deposits["z"], deposits["track_kev"], deposits["kind"] = z[live], kev[live], UNKNOWN_KIND
    fluorescence.add(run.incident_kev, deposits)
    counts = _counts_of(deposits[_canonical_order(deposits)], cells, detector, run.incident_kev)
    counts.rows["photon"] = _photon_numbers(labels.size, run)[counts.rows["photon"]]
    in_first_pixel = live & (nearest_pixel(x, detector) == 0) & (nearest_pixel(y, detector) == 0)
    events, touched = (int(np.count_nonzero(np.bincount(index[rows]))) for rows in (live, in_first_pixel))
    shrunk = placement.seems_shrunk(z, labels.size, run.incident_kev, detector)
    return _Counted(counts, events, touched, covers, totals.max() / run.incident_kev, shrunk)


def _counts_of(deposits: Deposits, cells: NDArray[np.uint8], detector: Detector, incident_kev: float) -> Merged:
    """`counts_from`, for a few events at a time."""
    firsts = range(0, len(cells), photons_at_once(detector, incident_kev))
    parts = np.split(deposits, np.searchsorted(deposits["photon"], firsts[1:]))
    return _joined(
        [counts_from(part, cells[first:], detector, first) for part, first in zip(parts, firsts, strict=True)]
    )


def _joined(parts: list[Merged]) -> Merged:
    nothing = np.empty(0, COUNT), np.empty(0, np.uint8)
    return Merged(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def _photon_numbers(events: int, run: Run) -> NDArray[np.int64]:
    """Increasing places for the events among the incident photons, at random but always the same.

    Errors come from the scatter between batches of photons. How many in a batch leave no deposit is part of that
    scatter, so the events cannot simply take the first places.
    """
    generator = np.random.default_rng([round(run.incident_kev * 10**ENERGY_DECIMALS), run.photons])
    return np.sort(generator.choice(run.photons, events, replace=False, shuffle=False))


def _canonical_order(deposits: NDArray[np.void]) -> NDArray[np.intp]:
    """By photon, then by a hash of the deposit, so that the order of the user's rows leaves no trace in any sum."""
    mixed = np.zeros(deposits.size, np.uint64)
    for field in ("x", "y", "kev"):
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ deposits[field].view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return np.argsort(deposits["photon"].astype(np.uint64) << np.uint64(32) | mixed >> np.uint64(32))
