"""A progress bar that names the stage, and moves while the devices work without asking them anything."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from jdcbct.solver.levels import Level
from jdcbct.solver.method import Method

_TICK_S = 0.5
_FORMAT = "{desc:<26} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_ENOUGH_TO_PREDICT = 0.08  # of the work; the first stages share the processor with the compiler
# Rough costs, in the time that an update spends on one voxel in one view. Only their ratios matter.
_START, _PIXEL, _SCATTER_VIEW, _FULL_EFFORT = 0.4, 60.0, 2.5e7, 2e8

Stage = tuple[str, int]
"""What is done, and in which iteration."""


def expected_work(levels: list[Level], method: Method) -> dict[Stage, float]:
    """A round of scatter that runs only if the last one moved is not counted on."""
    work, row = {}, 0
    for problem, steps in levels:
        view = math.prod(problem.domain.shape) + _PIXEL * math.prod(problem.geometry.shape)
        if not row:
            work["starting image", 0] = _START * view * problem.geometry.views
        visits = np.asarray(steps.passes) * np.minimum(problem.projections.subsets, steps.most_subsets)
        for step, subsets in zip(steps.split(), np.ceil(visits), strict=True):
            certain = method.scatter is not None and step.effort > 0 and not step.settled_below
            work["scatter", row] = (
                certain * method.scatter_views * (_SCATTER_VIEW + _FULL_EFFORT * step.effort)
            )
            work["image", row] = subsets * problem.projections.subset_size * view
            row += 1
    return {stage: float(amount) for stage, amount in work.items()}


class ProgressBar:
    """The time left is the work left, at the pace of the stages so far. Compiling stops its clock."""

    def __init__(self, work: dict[Stage, float], show: bool):
        self._left, self._total, self._iterations = (
            dict(work),
            sum(work.values()),
            1 + max(row for _, row in work),
        )
        self._label, self._amount, self._start, self._compiling = "starting", 0.0, time.monotonic(), False
        self._spent_s = self._measured = 0.0
        self._bar = tqdm(total=1.0, desc=self._label, bar_format=_FORMAT, disable=not show)
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> "ProgressBar":
        if not self._bar.disable:
            self._ticker.start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._closed.set()
        if self._ticker.is_alive():
            self._ticker.join()
        if failure is None:
            self._bar.n, self._bar.desc, self._bar.postfix = 1.0, "reconstructed", None
        self._bar.close()

    def skip(self, iterations: int) -> None:
        """Those that a checkpoint holds."""
        with self._lock:
            self._left = {stage: amount for stage, amount in self._left.items() if stage[1] >= iterations}

    @contextlib.contextmanager
    def stage(self, name: str, row: int) -> Iterator[None]:
        with self._lock:
            self._label = (
                name if name == "starting image" else f"iteration {row + 1} of {self._iterations}: {name}"
            )
            self._amount, self._start = self._left.pop((name, row), 0.0), time.monotonic()
        self._draw()
        yield
        with self._lock:
            self._spent_s += (time.monotonic() - self._start) * (self._amount > 0)
            self._measured, self._amount = self._measured + self._amount, 0.0

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        self._compiling, paused = True, time.monotonic()
        self._draw()
        yield
        with self._lock:
            self._compiling, self._start = False, self._start + time.monotonic() - paused

    def _tick(self) -> None:
        while not self._closed.wait(_TICK_S):
            self._draw()

    def _draw(self) -> None:
        with self._lock:
            left, self._bar.postfix = sum(self._left.values()) + self._amount, None
            if self._measured and not self._compiling:
                pace = self._spent_s / self._measured
                # A stage that overruns creeps toward its end.
                left -= self._amount * math.tanh(
                    (time.monotonic() - self._start) / (self._amount * pace + 1e-9)
                )
                if self._measured > _ENOUGH_TO_PREDICT * self._total:
                    self._bar.postfix = f"about {tqdm.format_interval(left * pace)} left"
            self._bar.n = max(self._bar.n, 1 - left / (self._total or 1.0))
            self._bar.set_description_str("compiling" if self._compiling else self._label)
