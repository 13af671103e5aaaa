"""The GPU's benchmark, which keeps to a budget of time however slow the card or its compiler may be.

This process opens no device. It starts the steps of `gpu_steps.py`, and ends any that passes its deadline.
"""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jdcbct
from experiments.figures.record import ROOT, Row, Tables

BUDGET_S = 450.0
# By these shares of the budget each stage must have ended. Time that one does not use goes to the next.
_OPERATORS_DUE = 0.2
_SIMULATION_DUE = 0.4
_COMPARISON_DUE = 0.65
_JOB_DUE = 1.0
_AGREEMENT_RED = 0.005  # two seeds of the scatter estimate differ by less than this, as RMS over the object
_OBJECT_RED = 0.2


@dataclasses.dataclass
class _Steps:
    work: Path
    size_name: str
    budget_s: float
    start_s: float = dataclasses.field(default_factory=time.monotonic)
    problems: list[str] = dataclasses.field(default_factory=list)

    def run(self, due: float, **platform_by_step: str) -> bool:
        """Run these steps side by side, each on its JAX platform. Return whether all of them succeeded."""
        processes = {step: self._start(step, platform) for step, platform in platform_by_step.items()}
        problems = []
        try:
            for step, process in processes.items():
                seconds_left = self.start_s + due * self.budget_s - time.monotonic()
                try:
                    if process.wait(max(seconds_left, 0)):
                        problems.append(f"the step {step} failed")
                except subprocess.TimeoutExpired:
                    problems.append(f"the step {step} ran out of time (--seconds allows more)")
        finally:
            for process in processes.values():
                process.kill()
                process.wait()
        self.problems += problems
        return not problems

    def _start(self, step: str, platform: str) -> subprocess.Popen:
        settings = {
            "JAX_PLATFORMS": platform,
            "JAX_ENABLE_COMPILATION_CACHE": "false",  # so that compiling is timed
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        command = [sys.executable, "-m", "experiments.bench.gpu_steps", step, str(self.work), self.size_name]
        return subprocess.Popen(command, cwd=ROOT, env=os.environ | settings)


def _comparison(work: Path) -> Row:
    truth = jdcbct.read_truth(work / "truth.h5")
    results = {name: jdcbct.read_result(work / f"{name}.h5") for name in ("device", "cpu")}
    row = {}
    for name, result in results.items():
        row[f"mre_{name}"] = jdcbct.metrics.score_volume(result.red, result.grid, truth)["mre"]
    on_cpu = results["cpu"].red
    row["rms_red"] = jdcbct.metrics.rmse(results["device"].red, on_cpu, on_cpu > _OBJECT_RED)
    return row


def _compare(steps: _Steps, platform: str) -> Tables:
    if not steps.run(_COMPARISON_DUE, small_on_device=platform, small_on_cpu="cpu"):
        return {}
    row = _comparison(steps.work)
    agree = row["rms_red"] < _AGREEMENT_RED
    print(
        f"small scan: mre {row['mre_device']:.2f} on the device and {row['mre_cpu']:.2f} on the CPU, "
        f"{row['rms_red']:.4f} RED RMS apart: {'they agree' if agree else 'THEY DIFFER, please tell us'}"
    )
    if not agree:
        steps.problems.append("the device's image differs from the CPU's")
    return {"comparison": {"small scan": row}}


def measure(rehearse: bool, budget_s: float) -> tuple[Tables, list[str]]:
    """The tables that were measured, and a sentence for each thing that went wrong."""
    platform = "cpu" if rehearse else os.environ.get("JAX_PLATFORMS", "")  # with none named, JAX chooses
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        steps = _Steps(work, "rehearsal" if rehearse else "full", budget_s)
        steps.run(_OPERATORS_DUE, operators=platform)
        if not (work / "machine.json").exists():
            return {}, steps.problems
        tables: Tables = {}
        if steps.run(_SIMULATION_DUE, simulate="cpu"):
            tables |= _compare(steps, platform)
            steps.run(_JOB_DUE, job=platform)
        tables |= {path.stem: json.loads(path.read_text()) for path in sorted(work.glob("*.json"))}
        print(f"the benchmark took {time.monotonic() - steps.start_s:.0f} s")
        return tables, steps.problems
