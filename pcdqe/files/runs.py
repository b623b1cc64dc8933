"""One energy's deposits from another program, and the checks that they are physical."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcdqe._base import Array, InputError, warn
from pcdqe.counts.rows import FARTHEST_PIXEL
from pcdqe.detector import Detector
from pcdqe.files.placement import Frame

EXCESS_ALLOWED = 1e-4  # of the incident energy, for rounding in an event's sum


class Run(NamedTuple):
    """The deposits of one incident energy, in the other program's frame."""

    incident_kev: float
    photons: int
    event: NDArray[np.integer]
    position_mm: NDArray[np.number]
    deposit_kev: NDArray[np.number]
    entry_mm: NDArray[np.number] | None


def _event(run: Run, row: int | np.intp) -> str:
    return f"Event {int(run.event[row])} at {run.incident_kev:g} keV"


def require_numbers(run: Run) -> None:
    if run.event.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(run.event.dtype).nmant + 1)  # type: ignore[type-var]
        if not ((np.abs(run.event) < exact) & (run.event == np.floor(run.event))).all():
            raise InputError(f"event must hold whole numbers, below {exact:,.0f} if they are floats. Pass integers.")
    for name, values in [("position", run.position_mm), ("energy", run.deposit_kev), ("entry point", run.entry_mm)]:
        if values is not None and not (finite := np.isfinite(values)).all():
            row = np.argwhere(~finite)[0, 0]
            raise InputError(f"{_event(run, row)} has a deposit whose {name} is not finite. Correct or remove it.")
    if run.deposit_kev.min() < 0:
        raise InputError(f"{_event(run, run.deposit_kev.argmin())} has a negative deposit. Correct or remove it.")


def check_absence(run: Run, detector: Detector) -> None:
    """An energy may lack deposits only if hardly a photon should interact in the active sensor."""
    per_mm = detector.sensor.attenuation_per_mm(run.incident_kev)
    expected = run.photons * np.exp(-per_mm * detector.dead_layer_mm) * -np.expm1(-per_mm * detector.active_depth_mm)
    problem = (
        f"There are no deposits at {run.incident_kev:g} keV, though about {expected:,.1f} of its photons should "
        "interact. Add its hits, or leave that energy out of incident_kev and photons."
    )
    if expected > 10:
        raise InputError(problem)
    if expected > 0.01:
        warn(problem)


def require_conserved(run: Run, labels: NDArray[np.integer], totals: Array) -> None:
    if (most := totals.max()) > run.incident_kev * (1 + EXCESS_ALLOWED):
        raise InputError(
            f"Event {int(labels[totals.argmax()])} deposits {most:.6g} keV, more than the {run.incident_kev:g} keV "
            "that its photon had. Check the incident energy, the unit of the deposits, and that no two photons of "
            "one energy share an event number."
        )


def require_inside(run: Run, z: Array, kev: Array, detector: Detector, frame: Frame) -> None:
    beyond = (np.maximum(-z, z - detector.depth_mm) - frame.rounding_mm(z, 2)) * (kev > 0)
    if beyond.max() > 0:
        row = beyond.argmax()
        raise InputError(
            f"{np.count_nonzero(beyond > 0):,} of {z.size:,} deposits lie outside the sensor. {_event(run, row)} has "
            f"one {z[row]:.6g} mm past the entrance face, and the sensor runs from 0 to {detector.depth_mm:g} mm with "
            "its dead layers. Check that positions are in mm, that origin_mm is on the entrance face, and beam_axis."
        )


def require_near(run: Run, distance_mm: Array, detector: Detector) -> None:
    if distance_mm.max() > (FARTHEST_PIXEL - 1) * detector.pitch_mm:
        raise InputError(
            f"{_event(run, distance_mm.argmax())} has a deposit outside the sensor, {distance_mm.max():.6g} mm from "
            f"the beam: the limit is {FARTHEST_PIXEL:,} pixels. Check that positions are in mm, and origin_mm."
        )


def entry_points(run: Run, frame: Frame, one_row: NDArray[np.intp], index: NDArray[np.intp]) -> Array:
    """Our x and y of each event's entry point."""
    assert run.entry_mm is not None
    points = np.column_stack([frame.coordinate(run.entry_mm, axis) for axis in (0, 1)])
    entry = points[one_row]
    if (differs := (entry[index] != points).any(axis=1)).any():
        raise InputError(
            f"{_event(run, differs.argmax())} has more than one entry point. Give every deposit of an event the point "
            "where its photon entered, and every photon of one energy its own event number."
        )
    return entry
