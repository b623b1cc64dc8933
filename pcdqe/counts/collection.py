"""From deposits to counts, in two steps: collect each deposit's charge, and then merge it by channel.

Deposits from our transport and from other programs both come here. A new model of the charge is a case of `collect`.
"""

from pcdqe._base import InputError
from pcdqe.counts.cloud import REACH, gaussian_pieces, power_law_widths_mm
from pcdqe.counts.merging import merged
from pcdqe.counts.rows import BLOCK, FARTHEST_PIXEL, SMALLEST_COUNT_KEV, Deposits, Entry, Merged, Pieces
from pcdqe.detector import ChargeCloud, Detector

MOST_PIXELS_PER_CLOUD = 4000
MOST_BLOCKS_AT_ONCE = 64  # a few milliseconds of work, so that Ctrl-C is heard at once


def pixels_per_cloud(detector: Detector, highest_kev: float) -> float:
    """How many pixels the largest cloud covers on average. Refuses a cloud that is absurdly wide for the pitch."""
    sigma_um, cure = detector.cloud._widest_um(detector, highest_kev) if detector.cloud else (0, "")
    sigma_mm = float(sigma_um) / 1000
    width = min(1 + 2 * REACH * sigma_mm / detector.pitch_mm, 1e9)
    pixels = width if detector.edge_on else width**2
    if pixels > MOST_PIXELS_PER_CLOUD:
        raise InputError(
            f"At {highest_kev:g} keV the charge cloud has σ = {sigma_mm:.3g} mm, and covers more than "
            f"{MOST_PIXELS_PER_CLOUD} pixels of {detector.pitch_mm:g} mm. {cure}"
        )
    return pixels


def photons_at_once(detector: Detector, highest_kev: float) -> int:
    """How many photons to give `counts_from` in one call, so that their pieces take little memory."""
    most = MOST_BLOCKS_AT_ONCE // (4 if detector.electrons == "all" else 1)  # a track is many deposits
    return BLOCK * max(1, min(most, int(1000 / pixels_per_cloud(detector, highest_kev))))


def collect(deposits: Deposits, detector: Detector) -> Pieces:
    """The charge that each deposit gives to each channel, block by block of photons. The deposits are used up."""
    if isinstance(detector.cloud, ChargeCloud | None):
        return gaussian_pieces(deposits, power_law_widths_mm(deposits, detector.cloud), detector)
    from pcdqe.counts.drifting import drifted_pieces

    return drifted_pieces(deposits, detector)


def counts_from(deposits: Deposits, entry: Entry, detector: Detector, first: int = 0) -> Merged:
    """The counts of deposits in the active sensor, sorted by photon.

    The deposits are sorted by photon, or at least by ``(photon - first) // BLOCK``.
    """
    try:
        pieces = collect(deposits, detector)
    except OverflowError:
        raise InputError(
            f"A deposit lies more than {FARTHEST_PIXEL:,} pixels from where its photon entered. "
            f"A pitch of {detector.pitch_mm:g} mm is too fine for this sensor: use a larger one."
        ) from None
    return merged(pieces, entry, first, 0.0 if detector.is_scintillator else SMALLEST_COUNT_KEV)
