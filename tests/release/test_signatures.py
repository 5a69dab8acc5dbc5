"""Every call that the latest release took is still taken, and means the same."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

RELEASED = json.loads((Path(__file__).parent / "samples/0.3.0/signatures.json").read_text())


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        f"{each.name} {each.kind.name}"
        + ("" if each.default is each.empty else f" {each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_parameters(name):
    value, released = pkgutil.resolve_name(name), RELEASED[name]
    if released is None:
        assert not callable(value)
        return
    today = parameters(value)
    positional = [each for each in released if "POSITIONAL" in each]
    assert today[: len(positional)] == positional
    assert set(released) <= set(today)
    for added in set(today) - set(released):
        _, kind, *default = added.split()
        assert default or kind.startswith("VAR_"), f"{added} is required"
