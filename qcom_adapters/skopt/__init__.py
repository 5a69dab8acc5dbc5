"""M-QCOM in the shapes of scikit-optimize's `gp_minimize`, `Optimizer` and `BayesSearchCV`."""

from qcom_adapters._extras import missing_extra

try:
    import skopt  # noqa: F401
except ImportError as error:
    raise missing_extra("skopt", error) from error

from qcom_adapters.skopt._minimize import qcom_minimize
from qcom_adapters.skopt._optimizer import QCOMOptimizer
from qcom_adapters.skopt._search import QCOMSearchCV
from qcom_adapters.skopt._surrogate import PlotModel

__all__ = ["PlotModel", "QCOMOptimizer", "QCOMSearchCV", "qcom_minimize"]

# Users' pickles then name this module, and the private ones stay free to move.
PlotModel.__module__ = QCOMOptimizer.__module__ = QCOMSearchCV.__module__ = __name__
