"""Tail correction: a linear filter along the row that takes stray counts back to the rays whose photons made them.

At each frequency, a change δq(E) of the photons makes the counts H(f) δq, where a detector without tails would have
H(0) δq. The tails depend on the energy, so one filter for each bin would not do. Instead δq is estimated from all the
bins, as a mixture of a few likely spectra, and what its tails have taken, (H(0) − H(f)) δq, is given back.
"""

import numpy as np
import scipy  # its submodules load on first use, which keeps `import pcdqe` quick

from pcdqe._base import Array, Inexact
from pcdqe.imaging.forward import ForwardModel

DEPTHS = (0.1, 0.5, 2.0)  # the likely spectra lie behind these optical depths of each basis material
DAMPING = 1e-6  # a mixture whose counts have less than this share of a spectrum's sum of squares is left uncorrected


def tail_filter(model: ForwardModel) -> Inexact:
    """The matrix that gives the lost counts from the measured ones, by (frequency, bin, bin)."""
    curves = model.attenuation.T @ np.linalg.inv(model.change)
    layers = [depth * curve / np.average(curve, weights=model.photons) for curve in curves.T for depth in DEPTHS]
    spectra = model.photons * np.exp(-np.array([0 * layers[0], *layers]))
    spectra *= model.beam.total / spectra.sum(axis=1, keepdims=True)
    blurred = np.tensordot(spectra, model.psf.spectrum, 1).transpose(1, 2, 0)
    # In units of each bin's noise, and of the flat field's size
    scale = 1 / np.sqrt(np.where(model.flat_counts > 0, model.flat_counts, np.inf) * model.flat_counts.sum())
    left, sizes, right = np.linalg.svd(blurred * scale[:, None], full_matrices=False)
    estimator = ((left * (sizes / (sizes**2 + DAMPING))[:, None]) @ right).conj().swapaxes(1, 2) * scale
    return ((spectra @ model.psf.total).T - blurred) @ estimator


def without_tails(model: ForwardModel, restoring: Inexact, counts: Array) -> Array:
    """``counts[view, channel, bin]`` after the filter ``restoring``. Beyond the detector's ends the field is flat."""
    spectra = scipy.fft.rfft((counts - model.flat_counts).transpose(1, 2, 0), model.length, axis=0)
    return counts + scipy.fft.irfft(restoring @ spectra, model.length, axis=0)[: counts.shape[1]].transpose(2, 0, 1)
