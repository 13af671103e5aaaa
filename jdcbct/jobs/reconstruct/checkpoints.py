"""Where a run keeps its state after each iteration, so that it can be resumed."""

from typing import Any

import jax
import numpy as np

from jdcbct.data.result import History
from jdcbct.io.atomic import PathLike
from jdcbct.io.native.checkpoint_file import read_checkpoint, write_checkpoint
from jdcbct.solver.inputs.sharing import fetch


class Checkpoints:
    """Keeps nothing."""

    def load(self) -> tuple[list[History], list[np.ndarray]]:
        """The record of each iteration that was saved, and the arrays of the state after the last."""
        return [], []

    def save(self, records: list[History], progress: Any) -> None:
        """Keep the state after the last of the recorded iterations."""


class CheckpointFile(Checkpoints):
    """The file of the job with this fingerprint. Another job's file is refused and left as it is."""

    def __init__(self, path: PathLike, fingerprint: str):
        self._path = path
        self._fingerprint = fingerprint

    def load(self) -> tuple[list[History], list[np.ndarray]]:
        stored = read_checkpoint(self._path, self._fingerprint)
        if stored is None:
            return [], []
        table, *arrays = stored
        return [History(*map(np.asarray, row)) for row in table], arrays

    def save(self, records: list[History], progress: Any) -> None:
        if jax.process_index() != 0:
            return
        table = np.array([jax.tree.leaves(record) for record in records], np.float32)
        write_checkpoint(self._path, self._fingerprint, [table, *jax.tree.leaves(fetch(progress))])
