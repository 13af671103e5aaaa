"""A progress bar that names the stage, and moves while the devices work without asking them anything."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Self

import numpy as np
from tqdm import tqdm

from jdcbct.solver.levels import Level
from jdcbct.solver.method import Method

_TICK_S = 0.5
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
    """The time left is the work left, at the pace of the stages that have ended."""

    def __init__(self, work: dict[Stage, float], show: bool):
        self._left, self._iterations = dict(work), 1 + max(row for _, row in work)
        self._total, self._spent_s, self._measured = sum(work.values()), 0.0, 0.0
        self._now: tuple[str, float, float] = "compiling", 0.0, time.monotonic()
        self._bar = tqdm(
            total=1.0,
            bar_format="{desc:<34} {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
            desc="compiling",
            disable=not show,
        )
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> Self:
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
        label = name if name == "starting image" else f"iteration {row + 1} of {self._iterations}: {name}"
        with self._lock:
            self._now = label, (amount := self._left.pop((name, row), 0.0)), (start := time.monotonic())
        self._draw()
        yield
        with self._lock:
            self._now = label, 0.0, start
            if amount:
                self._spent_s, self._measured = (
                    self._spent_s + time.monotonic() - start,
                    self._measured + amount,
                )

    def _tick(self) -> None:
        while not self._closed.wait(_TICK_S):
            self._draw()

    def _draw(self) -> None:
        with self._lock:
            label, amount, start = self._now
            left = sum(self._left.values()) + amount
            if self._measured:
                pace = self._spent_s / self._measured
                # A stage that overruns creeps toward its end.
                left -= amount * math.tanh((time.monotonic() - start) / (amount * pace + 1e-9))
                self._bar.postfix = f"about {tqdm.format_interval(left * pace)} left"
            self._bar.n = max(self._bar.n, 1 - left / (self._total or 1.0), 0.0)
            self._bar.set_description_str(label)
