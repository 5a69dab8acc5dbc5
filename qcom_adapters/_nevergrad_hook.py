"""Put MQCOM in Nevergrad's registry whichever package is imported first.

Nevergrad has no plug-in discovery and takes seconds to import, so `import qcom_adapters` waits for
the user's own import of it.
"""

from __future__ import annotations

import importlib
import logging
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOST = "nevergrad"


def install() -> None:
    """Register now if Nevergrad is loaded, or else right after it is."""
    if sys.modules.get(_HOST) is not None:
        _register()
    elif _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)


def _register() -> None:
    try:
        importlib.import_module("qcom_adapters.nevergrad")
    except Exception:
        # Logged, not warned: under `-W error` a warning would break the import that we ride on.
        logging.getLogger("qcom_adapters").warning(
            "MQCOM could not be added to Nevergrad's registry.", exc_info=True
        )


class _Finder:
    """Lets the other finders locate Nevergrad, and wraps the loader that they pick."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _HOST or self not in sys.meta_path:
            return None
        # Only the later finders: an earlier one may be another hook, which is calling us.
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                if hasattr(spec.loader, "exec_module"):
                    loader: Any = _Loader(spec)
                    spec.loader = loader
                return spec
        return None


class _Loader:
    """Runs the real loader, registers, and leaves no trace of the hook."""

    def __init__(self, spec: ModuleSpec) -> None:
        self._spec = spec
        self._loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._spec.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        # Removed only now: `find_spec("nevergrad")` alone, or a failed import, must not spend it.
        if _FINDER in sys.meta_path:
            sys.meta_path.remove(_FINDER)
        _register()


_FINDER = _Finder()
