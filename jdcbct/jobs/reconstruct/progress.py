"""A progress bar that names the stage, and moves while the devices work without asking them anything."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator

from tqdm import tqdm

from jdcbct.solver.plan import Plan
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.stages import Begin, ImageStage, ScatterStage, Stage

_TICK_S = 0.5
_FORMAT = "{desc:<26} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_ENOUGH_TO_PREDICT = 0.08  # of the work; the first stages share the processor with the compiler
# Rough costs, in the time that an update spends on one voxel in one view. Only their ratios matter.
_FDK_VOXEL = 0.4
_PIXEL = 60.0
_SCATTER_VIEW = 2.5e7
_FULL_EFFORT = 2e8

StageRun = tuple[str, int]
"""A stage's name, and its iteration."""


def expected_work(plan: Plan) -> dict[StageRun, float]:
    """The cost of the stages that are worth showing. Scatter that runs only if it moved is not counted on."""
    first = plan.levels[0].problem
    work = {(plan.begin.name, 0): _FDK_VOXEL * _cost_of_view(first) * first.geometry.views}
    steps = [(level, step) for level in plan.levels for step in level.schedule.split()]
    for iteration, (level, step) in enumerate(steps):
        for stage in level.stages:
            work[stage.name, iteration] = _cost(stage, level.problem, step)
    return work


def _cost_of_view(problem: Problem) -> float:
    return math.prod(problem.domain.shape) + _PIXEL * math.prod(problem.geometry.shape)


def _cost(stage: Stage, problem: Problem, step: Schedule) -> float:
    if isinstance(stage, ImageStage):
        subsets = math.ceil(step.passes * min(problem.projections.subsets, step.most_subsets))
        return subsets * problem.projections.subset_size * _cost_of_view(problem)
    if isinstance(stage, ScatterStage) and step.effort > 0 and not step.settled_below:
        return len(problem.scatter_views.views) * (_SCATTER_VIEW + _FULL_EFFORT * float(step.effort))
    return 0.0


class ProgressBar:
    """The time left is the work left, at the pace of the stages so far. Compiling stops its clock."""

    def __init__(self, work: dict[StageRun, float], show: bool):
        self._work_to_come = dict(work)
        self._all_work = sum(work.values())
        self._iterations = 1 + max(iteration for _, iteration in work)
        self._label = "starting"
        self._stage_work = 0.0
        self._stage_start_s = time.monotonic()
        self._is_compiling = False
        self._timed_work = 0.0
        self._timed_s = 0.0
        self._bar = tqdm(total=1.0, desc=self._label, bar_format=_FORMAT, disable=not show)
        self._lock = threading.Lock()
        self._closed = threading.Event()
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
            self._bar.n = 1.0
            self._bar.desc = "reconstructed"
            self._bar.postfix = None
        self._bar.close()

    def skip(self, iterations: int) -> None:
        """Count the first iterations as done, since a checkpoint holds them."""
        with self._lock:
            tasks = self._work_to_come.items()
            self._work_to_come = {task: work for task, work in tasks if task[1] >= iterations}

    @contextlib.contextmanager
    def stage(self, name: str, iteration: int) -> Iterator[None]:
        """Show one stage. One whose work was not counted on keeps the label of the stage before."""
        with self._lock:
            if name == Begin.name:
                self._label = name
            elif (name, iteration) in self._work_to_come:
                self._label = f"iteration {iteration + 1} of {self._iterations}: {name}"
            self._stage_work = self._work_to_come.pop((name, iteration), 0.0)
            self._stage_start_s = time.monotonic()
        self._draw()
        yield
        with self._lock:
            if self._stage_work:
                self._timed_s += time.monotonic() - self._stage_start_s
                self._timed_work += self._stage_work
            self._stage_work = 0.0

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        self._is_compiling = True
        paused_s = time.monotonic()
        self._draw()
        yield
        with self._lock:
            self._is_compiling = False
            self._stage_start_s += time.monotonic() - paused_s

    def _tick(self) -> None:
        while not self._closed.wait(_TICK_S):
            self._draw()

    def _draw(self) -> None:
        with self._lock:
            work_left = sum(self._work_to_come.values()) + self._stage_work
            self._bar.postfix = None
            if self._timed_work and not self._is_compiling:
                s_per_work = self._timed_s / self._timed_work
                elapsed_s = time.monotonic() - self._stage_start_s
                # A stage that overruns creeps toward its end.
                work_left -= self._stage_work * math.tanh(elapsed_s / (self._stage_work * s_per_work + 1e-9))
                if self._timed_work > _ENOUGH_TO_PREDICT * self._all_work:
                    self._bar.postfix = f"about {tqdm.format_interval(work_left * s_per_work)} left"
            self._bar.n = max(self._bar.n, 1 - work_left / (self._all_work or 1.0))
            self._bar.set_description_str("compiling" if self._is_compiling else self._label)
