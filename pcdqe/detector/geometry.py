"""The sensor's geometry, and the choice of models.

The beam runs along +z, and z = 0 is the entrance face, dead layer included. x lies along a wafer and y crosses the
wafers. Pixel (0, 0) is centered on the axis, and foils on y = ±pitch/2. The sensor has no lateral edge.
"""

import dataclasses
import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcdqe._base import Array, InputError, frozen, number
from pcdqe.detector.clouds import PAPER_CLOUD, ChargeCloud
from pcdqe.detector.drift import Drift
from pcdqe.detector.induction import CALIBRATION_KEV, Electrodes
from pcdqe.detector.segments import Segments, checked_segments, inner_borders_mm
from pcdqe.detector.storing import restored_material, stored_material
from pcdqe.materials import Material, as_material

FINEST_MM, COARSEST_MM, DEEPEST_MM = 1e-3, 1e6, 1e9
ELECTRONS = ("stopped", "foils", "all")
CLOUDS = (ChargeCloud, Drift)
MOST_GAIN = 10  # at which the largest count still fits in the table
LONGEST_PATH = 5000  # thicknesses: carriers that would get farther count as never trapped

Cloud = ChargeCloud | Drift | None

_STORED_PLAINLY = ("pitch_mm", "active_depth_mm", "dead_layer_mm", "foil_mm", "electrons")
_STORED_AS_JSON = ("segments", "gap_mm")


@dataclass(frozen=True, kw_only=True)
class Detector:
    """A sensor with square pixels. Make one with `edge_on_silicon`, `stack`, `face_on` or `scintillator`.

    Attributes:
        sensor: The material that collects charge.
        edge_on: True for a stack of wafers, between which no charge passes. False for one slab.
        pitch_mm: The distance between pixel centers, in x and in y.
        active_depth_mm: The depth along the beam in which deposits are counted.
        dead_layer_mm: The depth of sensor material that counts nothing, at the entrance and again at the exit.
        foil, foil_mm: The material and thickness of the foil between two wafers: None and 0 without one.
        cloud: A `ChargeCloud` of a given width, a `Drift` that derives it from the bias, or None for no charge sharing.
        lose_charge_at_faces: Whether the part of a cloud that lies past a wafer's face is lost.
        electrons: Which electrons are followed along their tracks: ``"stopped"`` for none, ``"foils"`` for those born
            in a foil, or ``"all"``. A `ChargeCloud` already stands for the track in the sensor, so the default is
            ``"foils"``, but ``"all"`` with a `Drift`.
        segments: How each pixel is cut along the beam. A number gives segments with equal shares of the first
            interactions of 70 keV photons, and a sequence gives their lengths in mm. No charge passes between them.
        gap_mm: The width of the reflectors between a scintillator's pixels, or None for a sensor that collects charge.
    """

    sensor: Material
    edge_on: bool
    pitch_mm: float
    active_depth_mm: float
    dead_layer_mm: float
    foil: Material | None
    foil_mm: float
    cloud: Cloud
    lose_charge_at_faces: bool
    electrons: str | None = None
    segments: Segments = 1
    gap_mm: float | None = None

    # Left off the API page
    _INTERNAL = ("n_segments", "is_scintillator", "is_even", "drift_mm", "electrodes", "largest_count_kev")

    def __post_init__(self) -> None:
        foil_mm = number("foil_mm", self.foil_mm, at_least=0)
        foil = None if self.foil is None else as_material(self.foil)
        usual_electrons = "all" if isinstance(self.cloud, Drift) else "foils"
        checked: dict[str, Any] = {
            "sensor": as_material(self.sensor),
            "pitch_mm": number("pitch_mm", self.pitch_mm, above=0, at_least=FINEST_MM, at_most=COARSEST_MM),
            "active_depth_mm": number("active_depth_mm", self.active_depth_mm, above=0, at_most=DEEPEST_MM),
            "dead_layer_mm": number("dead_layer_mm", self.dead_layer_mm, at_least=0, at_most=DEEPEST_MM),
            "foil": foil if foil_mm else None,
            "foil_mm": foil_mm if foil else 0.0,
            "electrons": usual_electrons if self.electrons is None else self.electrons,
            "gap_mm": None if self.gap_mm is None else number("gap_mm", self.gap_mm, at_least=0),
        }
        checked["segments"] = checked_segments(self.segments, checked["active_depth_mm"])
        for name in ("edge_on", "lose_charge_at_faces"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
            checked[name] = bool(getattr(self, name))
        vars(self).update(checked)
        self._check_combination()

    def _check_combination(self) -> None:
        if not isinstance(self.cloud, Cloud):
            raise InputError(
                "cloud must be a ChargeCloud, such as pcdqe.ChargeCloud(sigma_at_1kev_um=15, exponent=0), a Drift, "
                f"such as pcdqe.Drift(bias_v=800), or None, not a {type(self.cloud).__name__}."
            )
        if not isinstance(self.electrons, str) or self.electrons not in ELECTRONS:
            raise InputError(f"electrons must be 'stopped', 'foils' or 'all', not {self.electrons!r:.60}.")
        if (self.gap_mm or 0) >= self.pitch_mm:
            raise InputError(f"A gap of {self.gap_mm:g} mm leaves no scintillator. Make gap_mm smaller than pitch_mm.")
        if self.foil_mm >= self.pitch_mm:
            raise InputError(
                f"A foil of {self.foil_mm:g} mm leaves no room for a wafer at a pitch of {self.pitch_mm:g} mm. "
                "Make foil_mm smaller than pitch_mm."
            )
        if self.foil and not self.edge_on:
            raise InputError("A face-on slab has no foils. Use foil=None, or an edge-on detector.")
        if isinstance(self.cloud, Drift):
            self._check_drift(self.cloud)

    def _check_drift(self, drift: Drift) -> None:
        drift.constants(self.sensor)
        if self.lose_charge_at_faces:
            raise InputError("With a Drift, a wafer's faces are its electrodes. Use lose_charge_at_faces=False.")
        if self.n_segments > 1 and not self.edge_on:
            raise InputError("In a slab, charge drifts through every depth segment. Use segments=1, or Detector.stack.")
        if self.gain > MOST_GAIN:
            raise InputError(
                f"At {drift.bias_v:g} V, trapping leaves only {1 / self.gain:.1%} of the signal from "
                f"{self.drift_mm:g} mm of {self.sensor.name}. Raise bias_v, or use a thinner sensor."
            )
        drift._warn_if_out_of_range(self.sensor, self.drift_mm)

    @classmethod
    def edge_on_silicon(
        cls,
        *,
        pitch_mm: float = 0.5,
        active_depth_mm: float = 60,
        dead_layer_mm: float = 0.5,
        foil_mm: float = 0.02,
        foil: str | Material | None = "W",
        lose_charge_at_faces: bool = False,
        cloud: Cloud = PAPER_CLOUD,
        electrons: str | None = None,
        segments: Segments = 1,
    ) -> "Detector":
        """A `stack` of silicon wafers. The defaults are the detector of Grönberg et al.

        ``foil_mm=0`` or ``foil=None`` leaves the foils out.
        """
        return cls.stack(
            "Si",
            pitch_mm=pitch_mm,
            active_depth_mm=active_depth_mm,
            cloud=cloud,
            dead_layer_mm=dead_layer_mm,
            foil=foil,
            foil_mm=0 if foil is None else number("foil_mm", foil_mm),
            lose_charge_at_faces=lose_charge_at_faces,
            electrons=electrons,
            segments=segments,
        )

    @classmethod
    def stack(
        cls,
        material: str | Material,
        *,
        pitch_mm: float = 0.5,
        active_depth_mm: float,
        cloud: Cloud,
        dead_layer_mm: float = 0,
        foil: str | Material | None = None,
        foil_mm: float | None = None,
        lose_charge_at_faces: bool = False,
        electrons: str | None = None,
        segments: Segments = 1,
    ) -> "Detector":
        """Wafers of any material, edge-on to the beam. For foils between them, give both ``foil`` and ``foil_mm``."""
        thickness = 0 if foil_mm is None else number("foil_mm", foil_mm)
        if (foil is None and thickness) or (foil is not None and foil_mm is None):
            raise InputError("A foil needs its material and its thickness, such as foil='W', foil_mm=0.02.")
        return cls(
            sensor=as_material(material),
            edge_on=True,
            pitch_mm=pitch_mm,
            active_depth_mm=active_depth_mm,
            dead_layer_mm=dead_layer_mm,
            foil=None if foil is None else as_material(foil),
            foil_mm=thickness,
            cloud=cloud,
            lose_charge_at_faces=lose_charge_at_faces,
            electrons=electrons,
            segments=segments,
        )

    @classmethod
    def face_on(
        cls,
        material: str | Material,
        *,
        pitch_mm: float = 0.5,
        active_depth_mm: float = 1.6,
        cloud: Cloud,
        dead_layer_mm: float = 0,
        electrons: str | None = None,
        segments: Segments = 1,
    ) -> "Detector":
        """One slab of any material, facing the beam. ``cloud`` has no default, since it depends on the material."""
        return cls(
            sensor=as_material(material),
            edge_on=False,
            pitch_mm=pitch_mm,
            active_depth_mm=active_depth_mm,
            dead_layer_mm=dead_layer_mm,
            foil=None,
            foil_mm=0,
            cloud=cloud,
            lose_charge_at_faces=False,
            electrons=electrons,
            segments=segments,
        )

    @classmethod
    def scintillator(
        cls, material: str | Material, *, pitch_mm: float = 1.0, active_depth_mm: float = 1.4, gap_mm: float = 0.1
    ) -> "Detector":
        """A slab that turns x rays into light, for `Response.integrated`. Reflectors of ``gap_mm`` part its pixels.

        A photon that enters over a gap is lost. Inside, the slab is continuous, and no light leaves its pixel.
        """
        slab = cls.face_on(material, pitch_mm=pitch_mm, active_depth_mm=active_depth_mm, cloud=None)
        return dataclasses.replace(slab, gap_mm=number("gap_mm", gap_mm))

    @property
    def wafer_mm(self) -> float:
        """The thickness of sensor material in one pitch along y, in mm."""
        return self.pitch_mm - self.foil_mm

    @property
    def depth_mm(self) -> float:
        """The whole depth along the beam in mm, with both dead layers."""
        return self.active_depth_mm + 2 * self.dead_layer_mm

    @functools.cached_property
    def segment_edges_mm(self) -> Array:
        """z at the start of each depth segment, and at the end of the last, in mm from the entrance face."""
        inner = inner_borders_mm(self.segments, self.sensor, self.active_depth_mm)
        return frozen(self.dead_layer_mm + np.concatenate([[0], inner, [self.active_depth_mm]]))

    @property
    def n_segments(self) -> int:
        """The number of depth segments."""
        return self.segments if isinstance(self.segments, int) else len(self.segments)

    @property
    def is_scintillator(self) -> bool:
        """Whether the sensor gives light, all of which is kept, however faint."""
        return self.gap_mm is not None

    @property
    def is_even(self) -> bool:
        """Whether the detector is its own mirror image in x and in y. Strips lie on one face of a wafer only."""
        return not (self.edge_on and isinstance(self.cloud, Drift))

    @property
    def drift_mm(self) -> float:
        """The thickness between the electrodes."""
        return self.wafer_mm if self.edge_on else self.depth_mm

    @functools.cached_property
    def electrodes(self) -> Electrodes | None:
        """What trapped charge induces its signal on, or None if none is trapped."""
        if not (isinstance(self.cloud, Drift) and self.cloud.trapping):
            return None
        constants, field_v_mm = self.cloud.constants(self.sensor), self.cloud.bias_v / self.drift_mm
        collected, other = ("holes", "electrons") if self.edge_on else ("electrons", "holes")
        paths = [100 * constants[f"mu_tau_{carriers}_cm2_v"] * field_v_mm for carriers in (collected, other)]
        electrodes = Electrodes(self.pitch_mm, self.drift_mm, self.edge_on, *paths)
        return electrodes if min(paths) < LONGEST_PATH * self.drift_mm else None

    @functools.cached_property
    def gain(self) -> float:
        """The factor on every signal that makes up for a `Drift`'s trapping: it puts a photopeak at 59.5 keV right."""
        if self.electrodes is None:
            return 1.0
        along_beam = float(self.sensor.attenuation_per_mm(CALIBRATION_KEV)), self.dead_layer_mm
        return 1 / self.electrodes.photopeak(*((0, 0) if self.edge_on else along_beam))

    def largest_count_kev(self, incident_kev: float) -> float:
        """The most that one count of a photon can hold, with room for rounding."""
        return self.gain * incident_kev + 1

    def _stored(self, prefix: str) -> dict[str, Any]:
        """The attributes that describe this detector in a stored file."""
        return {
            f"{prefix}_geometry": "edge-on" if self.edge_on else "face-on",
            **{f"{prefix}_{name}": getattr(self, name) for name in _STORED_PLAINLY},
            **{f"{prefix}_{name}": json.dumps(getattr(self, name)) for name in _STORED_AS_JSON},
            f"{prefix}_lose_charge_at_faces": int(self.lose_charge_at_faces),
            **stored_material(self.sensor, f"{prefix}_sensor"),
            **stored_material(self.foil, f"{prefix}_foil"),
            f"{prefix}_cloud": self.cloud._STORED_AS if self.cloud else "none",
            **(self.cloud._stored(f"{prefix}_cloud") if self.cloud else {}),
        }

    @classmethod
    def _restored(cls, fields: Mapping[str, Any], prefix: str) -> "Detector":
        """The detector that `_stored` described."""
        cloud = {"none": None, **{kind._STORED_AS: kind for kind in CLOUDS}}[fields[f"{prefix}_cloud"]]
        return cls(
            edge_on=fields[f"{prefix}_geometry"] == "edge-on",
            lose_charge_at_faces=bool(fields[f"{prefix}_lose_charge_at_faces"]),
            cloud=cloud._restored(fields, f"{prefix}_cloud") if cloud else None,
            **{name: fields[f"{prefix}_{name}"] for name in _STORED_PLAINLY},
            **{name: json.loads(fields[f"{prefix}_{name}"]) for name in _STORED_AS_JSON},
            **{name: restored_material(fields, f"{prefix}_{name}") for name in ("sensor", "foil")},  # type: ignore[arg-type]
        )
