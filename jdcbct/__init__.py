"""Relative electron density from one cone-beam CT scan, free of scatter and beam hardening."""

from jdcbct._compat import moved as _moved

_moved.serve_old_paths()

# The imports take seconds, and the command must be ready for Ctrl-C before them; so they wait for first use.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from jdcbct._api import *  # noqa: F403


def _load() -> dict[str, object]:
    import jdcbct._api as api

    _moved.import_old_paths()
    globals().update({name: getattr(api, name) for name in (*api.__all__, "__all__")})
    return globals()


def __getattr__(name: str) -> object:
    is_public = not name.startswith("_") or name in ("__all__", "__version__")
    if is_public and name in _load():
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(_load())
