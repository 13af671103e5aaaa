"""Modules that an older manual named by their full path. Each old path imports the module where it is now."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from typing import Any

MOVED = {
    "jdcbct.io.truth_file": "jdcbct.io.native.truth_file",
    "jdcbct.solver.hybrid": "jdcbct.solver.estimates.hybrid",
    "jdcbct.solver.network_fit": "jdcbct.solver.estimates.network_fit",
}


class _OldPaths:
    """Both the finder and the loader of those paths."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def serve_old_paths() -> None:
    """Make `import` find them."""
    sys.meta_path.append(_OldPaths())


def import_old_paths() -> None:
    """Make them attributes of their packages too, as they were after a plain `import jdcbct`."""
    for name in MOVED:
        importlib.import_module(name)
