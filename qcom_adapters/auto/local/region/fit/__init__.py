"""The trust region for a sum of squares, whose model of the objective comes from the residuals.

It follows Cartis and Roberts's DFO-GN and Wild's POUNDERS, and under noise the tranquilo of Gabler,
Gsell, Mensinger and Petrosyan.

``surface`` models the residuals, ``squares`` makes the objective's model of that, and ``phase``
runs the trust region on it. ``noise`` and ``differences`` measure the noise and the covariance,
``settling`` refines a noisy fit, and ``restarts`` chooses among all these.
"""

from qcom_adapters.auto.local.region.fit.restarts import Fits

__all__ = ["Fits"]
