"""M-QCOM: an ask/tell optimizer for rugged, noisy, many-variable black boxes."""

__version__ = "0.1.0"
