"""The charge cloud whose width is a law that the user gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from pcdqe._base import Array, number, shaped_numbers


@dataclass(frozen=True)
class ChargeCloud:
    """A Gaussian cloud of charge around each deposit, of width σ = ``sigma_at_1kev_um`` · (keV) ^ ``exponent``.

    The defaults are those of Grönberg et al. for silicon. A cloud that comes from diffusion has ``exponent=0``.
    """

    sigma_at_1kev_um: float = 2.0
    exponent: float = 0.53

    _STORED_AS: ClassVar[str] = "gaussian"

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma_at_1kev_um", number("sigma_at_1kev_um", self.sigma_at_1kev_um, at_least=0))
        object.__setattr__(self, "exponent", number("exponent", self.exponent, at_least=0, at_most=3))

    def sigma_um(self, deposit_kev: ArrayLike) -> Array:
        """The cloud's standard deviation in µm, for a deposit of ``deposit_kev``."""
        return self.sigma_at_1kev_um * shaped_numbers("deposit_kev", deposit_kev, at_least=0) ** self.exponent

    def _stored(self, prefix: str) -> dict[str, Any]:
        return {f"{prefix}_sigma_at_1kev_um": self.sigma_at_1kev_um, f"{prefix}_exponent": self.exponent}

    @classmethod
    def _restored(cls, fields: Mapping[str, Any], prefix: str) -> "ChargeCloud":
        return cls(fields[f"{prefix}_sigma_at_1kev_um"], fields[f"{prefix}_exponent"])


PAPER_CLOUD = ChargeCloud()
