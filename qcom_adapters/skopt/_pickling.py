"""A version on what this adapter adds to users' pickles."""

from __future__ import annotations

from functools import cached_property
from typing import Any

# Of the attributes of the classes below. A strategy among them has its own version.
# Version 1 lacks only attributes that have a default on their class.
_PICKLE_VERSION = 3


class Versioned:
    """Pickles its attributes with a version, and leaves out what cached properties can rebuild."""

    def __getstate__(self) -> dict[str, Any]:
        state = {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
        return {"version": _PICKLE_VERSION, "attributes": state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {state['version']}, newer than "
                f"the {_PICKLE_VERSION} of this release. Upgrade qcom-adapters."
            )
        vars(self).update(state["attributes"])
