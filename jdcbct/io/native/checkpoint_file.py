"""Checkpoints: the solver's arrays, with a fingerprint of the job that they belong to."""

import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._version import __version__
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.hdf5_writer import created

_KIND = "jdcbct-checkpoint"


def fingerprint(arrays: Any, settings: dict[str, Any]) -> str:
    """A hash of a job and of the package's version.

    Args:
        arrays: A pytree with every array of the job.
        settings: All else that shapes its result.
    """
    leaves, structure = jax.tree.flatten(arrays)
    digest = hashlib.sha256(f"{__version__}{structure}{settings}".encode())
    for leaf in leaves:
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()


def write_checkpoint(path: PathLike, job: str, arrays: list[np.ndarray]) -> None:
    """Write a checkpoint atomically.

    Args:
        path: The file to write or replace.
        job: The job's `fingerprint`.
        arrays: The solver's state.
    """
    with created(path, _KIND) as file:
        file.attrs["job"] = job
        for number, array in enumerate(arrays):
            file[str(number)] = array


def read_checkpoint(path: PathLike, job: str) -> list[np.ndarray] | None:
    """The stored arrays, or None if there is no file yet.

    Args:
        path: The checkpoint.
        job: The job's `fingerprint`. Any other file is refused, so that it is never overwritten.
    """
    if not Path(path).exists():
        return None
    with hdf5.opened(path, _KIND) as file:
        if hdf5.attribute(file, "job") != job:
            raise InputError(
                "this checkpoint is of another scan, setting or version; delete it or name another"
            )
        return [np.asarray(file[str(number)]) for number in range(len(file))]
