"""M-QCOM for Nevergrad. Importing this module adds "MQCOM" to `ng.optimizers.registry`."""

from qcom_adapters._extras import missing_extra

try:
    import nevergrad as _ng
except ImportError as error:
    raise missing_extra("nevergrad", error) from error

from qcom_adapters.nevergrad._optimizer import MQCOM, ParametrizedMQCOM

__all__ = ["MQCOM", "ParametrizedMQCOM"]

# Users' pickles then name this module, and the private ones stay free to move.
MQCOM.__module__ = ParametrizedMQCOM.__module__ = __name__

# Nevergrad's own optimizers are reached in both ways. `register` would raise on a reload.
_ng.optimizers.registry["MQCOM"] = _ng.optimizers.MQCOM = MQCOM
