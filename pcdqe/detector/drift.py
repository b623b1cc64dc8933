"""`Drift`: the charge cloud that follows from the bias voltage, and the constants of the sensor."""

import dataclasses
import json
import math
import tomllib
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pcdqe._base import Array, InputError, number, shaped_numbers, warn
from pcdqe.materials import Material, as_material

SEMICONDUCTORS = tomllib.loads(Path(__file__).with_name("semiconductors.toml").read_text("utf-8"))
RANGES = {  # of the constants, wide enough for any solid and narrow enough to catch a wrong unit
    "pair_energy_ev": (0.5, 1000),
    "permittivity": (1, 1000),
    "mu_tau_electrons_cm2_v": (1e-12, 1e12),
    "mu_tau_holes_cm2_v": (1e-12, 1e12),
}
TRACE = 0.005  # an element with less of the mass is a dopant
VOLTS_PER_KELVIN = 8.617333e-5  # k / e
COULOMB_V_MM = 1.439965e-6  # e / 4πε₀
STRONGEST_V_MM = 3000  # past this field, carriers in every sensor are near their top speed


@dataclass(frozen=True)
class Drift:
    """Charge that drifts to the pixels in a uniform field. Give it to a `Detector` as its ``cloud``.

    A slab's pixels lie on its exit face and collect electrons. A wafer's strips lie on its +y face and collect holes.
    For the other polarity, swap the two μτ.

    Args:
        bias_v, temperature_c: The voltage across the slab or across one wafer, without its sign, and the temperature
            that drives diffusion.
        repulsion: Whether the carriers of one interaction push each other apart.
        trapping: Whether carriers are trapped on their way. Each pixel's signal is then Shockley and Ramo's.
        pair_energy_ev, permittivity, mu_tau_electrons_cm2_v, mu_tau_holes_cm2_v: The energy that makes one pair, the
            relative permittivity, and each carrier's mobility times lifetime in cm²/V. Si, Ge, GaAs, CdTe and CZT have
            defaults.
    """

    bias_v: float
    temperature_c: float = 20
    repulsion: bool = True
    trapping: bool = True
    _: KW_ONLY
    pair_energy_ev: float | None = None
    permittivity: float | None = None
    mu_tau_electrons_cm2_v: float | None = None
    mu_tau_holes_cm2_v: float | None = None

    _STORED_AS: ClassVar[str] = "drift"

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["bias_v"] = number("bias_v, the size of the voltage,", self.bias_v, above=0, at_least=1e-6)
        checked["temperature_c"] = number("temperature_c, in °C,", self.temperature_c, above=-273.15, at_most=200)
        for name in ("repulsion", "trapping"):
            if not isinstance(checked[name], bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {checked[name]!r:.60}.")
            checked[name] = bool(checked[name])
        for name, (lowest, highest) in RANGES.items():
            if checked[name] is not None:
                checked[name] = number(name, checked[name], at_least=lowest, at_most=highest)

    def constants(self, sensor: str | Material) -> dict[str, float]:
        """The constants that hold in ``sensor``: those that were given, and the defaults for the rest."""
        material = as_material(sensor)
        known = _listed(material) | {name: value for name, value in vars(self).items() if value is not None}
        needed = (True, self.repulsion, self.trapping, self.trapping)
        if missing := [name for name, needs in zip(RANGES, needed, strict=True) if needs and name not in known]:
            raise InputError(
                f"Drift has constants for {', '.join(SEMICONDUCTORS)}, and none for {material.name}. If it is a "
                f"semiconductor, give them: pcdqe.Drift({self.bias_v:g}, {'=..., '.join(missing)}=...)."
            )
        return {name: known[name] for name in RANGES if name in known}

    def sigma_um(
        self, deposit_kev: ArrayLike, *, sensor: str | Material, thickness_mm: float, distance_mm: ArrayLike
    ) -> Array:
        """The standard deviation in µm of a cloud that has drifted ``distance_mm`` of the sensor's ``thickness_mm``.

        Diffusion and repulsion give dσ²/dt = 2μ (kT/e + N e / (4πε · 5√5 σ)). The mobility μ cancels from the result.
        """
        kev = shaped_numbers("deposit_kev", deposit_kev, at_least=0)
        thickness, constants = number("thickness_mm", thickness_mm, above=0), self.constants(sensor)
        distance = shaped_numbers("distance_mm", distance_mm, at_least=0, at_most=thickness)
        try:
            kev, distance = np.broadcast_arrays(kev, distance)
        except ValueError:
            raise InputError(f"deposit_kev and distance_mm must match, not {kev.shape} and {distance.shape}.") from None
        thermal_v = VOLTS_PER_KELVIN * (self.temperature_c + 273.15)
        diffused = np.sqrt(2 * thermal_v * thickness * distance / self.bias_v)
        if not self.repulsion:
            return 1000 * diffused
        carriers = 1000 * kev / constants["pair_energy_ev"]
        # In units of the width at which the two push equally hard, u²/2 − u + ln(1 + u) = (diffused width)²/2.
        unit = np.maximum(carriers * COULOMB_V_MM / (constants["permittivity"] * 5 * math.sqrt(5) * thermal_v), 1e-15)
        target = np.maximum((diffused / unit) ** 2 / 2, 1e-300)
        u = np.sqrt(2 * target) + np.cbrt(3 * target)  # too large, so Newton's method descends to the root
        for _ in range(7):
            reached = np.where(u < 1e-3, u**3 / 3 - u**4 / 4, u**2 / 2 - u + np.log1p(u))
            u = u - (reached - target) * (1 + u) / u**2
        return 1000 * unit * u * (distance > 0)

    def _warn_if_out_of_range(self, sensor: Material, thickness_mm: float) -> None:
        listed, across = _listed(sensor), f"{self.bias_v:g} V across {thickness_mm:g} mm of {sensor.name}"
        doping_per_mm3 = listed.get("least_doping_per_cm3", 0) / 1000
        depleting_v = 2 * math.pi * COULOMB_V_MM * doping_per_mm3 * thickness_mm**2 / listed.get("permittivity", 1)
        if self.bias_v < depleting_v:
            warn(f"{across} leaves a part with no field, and Drift ignores that. It needs over {depleting_v:.3g} V.")
        if self.bias_v > STRONGEST_V_MM * thickness_mm:
            warn(
                f"At {across}, the carriers' speed saturates. Drift ignores that, so its clouds are too narrow. "
                f"Stay below {STRONGEST_V_MM * thickness_mm:.3g} V."
            )
        if self.temperature_c > listed.get("warmest_c", math.inf):
            warn(f"{sensor.name} conducts at {self.temperature_c:g} °C, which Drift ignores. Use temperature_c=-196.")

    def _stored(self, prefix: str) -> dict[str, Any]:
        return {f"{prefix}_drift": json.dumps(dataclasses.asdict(self))}

    @classmethod
    def _restored(cls, fields: Mapping[str, Any], prefix: str) -> "Drift":
        return cls(**json.loads(fields[f"{prefix}_drift"]))


def _listed(sensor: Material) -> dict[str, Any]:
    """The sensor's entry of `SEMICONDUCTORS`, if any. In each compound, the last element has 50 to 58 % of the mass."""
    shares = {z: share for z, share in zip(sensor.elements, sensor.mass_fractions, strict=True) if share > TRACE}
    is_in_proportion = len(shares) == 1 or 0.5 < shares[max(shares)] < 0.58
    return next(
        (each for each in SEMICONDUCTORS.values() if each["elements"] == sorted(shares) and is_in_proportion), {}
    )
