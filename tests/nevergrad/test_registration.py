import importlib
import subprocess
import sys
import warnings

import nevergrad as ng
import pytest

import qcom_adapters
import qcom_adapters.nevergrad

# Nevergrad takes seconds to import, so only this case gets a new interpreter.
OUR_PACKAGE_FIRST = """
import importlib.util, sys
import qcom_adapters
assert "nevergrad" not in sys.modules
assert importlib.util.find_spec("nevergrad").origin  # A mere look must not spend the hook.
import nevergrad as ng
assert ng.optimizers.registry["MQCOM"].__name__ == "MQCOM"
assert "_nevergrad_hook" not in repr([sys.meta_path, ng.__loader__, ng.__spec__.loader])
"""


@pytest.fixture
def unregistered(monkeypatch):
    """As if the adapter had not been imported yet."""
    monkeypatch.delitem(ng.optimizers.registry, "MQCOM")
    monkeypatch.delitem(sys.modules, "qcom_adapters.nevergrad")
    monkeypatch.delattr(qcom_adapters, "nevergrad")
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))


@pytest.mark.slow
def test_our_package_first():
    done = subprocess.run([sys.executable, "-c", OUR_PACKAGE_FIRST], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.usefixtures("unregistered")
def test_nevergrad_first():
    importlib.reload(qcom_adapters)
    assert ng.optimizers.registry["MQCOM"].__name__ == "MQCOM"


@pytest.mark.usefixtures("unregistered")
def test_a_fault_in_the_adapter_never_breaks_the_import_of_nevergrad(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "qcom_adapters.nevergrad._optimizer", None)
    monkeypatch.delitem(sys.modules, "nevergrad")
    importlib.reload(qcom_adapters)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "MQCOM" not in importlib.import_module("nevergrad").optimizers.registry
    assert "MQCOM could not be added" in caplog.text


@pytest.mark.usefixtures("unregistered")
def test_without_nevergrad_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "nevergrad", None)
    with pytest.raises(ImportError, match=r"pip install .*\[nevergrad\]"):
        importlib.import_module("qcom_adapters.nevergrad")


def test_a_reload_does_not_collide_with_the_registered_name():
    module = importlib.reload(qcom_adapters.nevergrad)
    assert ng.optimizers.registry["MQCOM"] is ng.optimizers.MQCOM is module.MQCOM
