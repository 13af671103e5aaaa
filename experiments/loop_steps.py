"""Count the loop steps that follow one another in the programs lowered for CUDA, at the paper's size.

It needs no GPU, and says nothing of speed on one. It runs only each program's scalar arithmetic, with every
input unknown, so a loop whose bound depends on data is an error. Of two branches the longer counts.
"""

import argparse
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jdcbct
from jdcbct.solver.loop import Driver, execute
from jdcbct.solver.plan import make_plan

_COMPARISONS = {name.upper(): getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
_ARITHMETIC = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "minimum", "maximum", "ceil")},
    "and": operator.and_,
    "or": operator.or_,
    "reduce": lambda a, _: a,
    "select": lambda which, a, b: a if which else b,
    **dict.fromkeys(("convert", "reshape", "broadcast_in_dim"), lambda a: a),
}
_FLOW = ("while", "case", "call", "return", "optimization_barrier")


class DataDependentLoop(Exception):
    pass


class _Operation(NamedTuple):
    name: str
    inputs: list
    outputs: list
    detail: Any


def _scalar_function(name: str, operation: Any) -> Callable | None:
    found = re.fullmatch(r"tensor<(i1|[uif]+\d+)>", str(operation.results[0].type))
    if not found:
        return None
    kind = bool if found[1] == "i1" else np.float32 if found[1][0] == "f" else int
    if name == "constant":
        stored = operation.attributes["value"]
        value = "true" in str(stored) if kind is bool else kind(np.array(stored))
        return lambda: value
    if name == "compare":
        return _COMPARISONS[str(operation.attributes["comparison_direction"]).split()[-1].rstrip(">")]
    return (lambda *values: kind(_ARITHMETIC[name](*values))) if name in _ARITHMETIC else None


def _parse(region: Any) -> tuple[list, list[_Operation]]:
    block, kept = region.blocks[0], []
    for each in (view.operation for view in block.operations):
        name = each.name.split(".")[-1]
        if name == "call":
            detail = str(each.attributes["callee"])[1:].strip('"')
        elif name in _FLOW:
            detail = list(map(_parse, each.regions))
        elif len(each.results) != 1 or (detail := _scalar_function(name, each)) is None:
            continue
        kept.append(_Operation(name, list(map(hash, each.operands)), list(map(hash, each.results)), detail))
    return list(map(hash, block.arguments)), kept


def count_steps(module: Any) -> int:
    """A step is one pass through a loop's body, whether or not that holds more loops."""
    functions = {
        f.name.value: _parse(f.regions[0]) for f in module.body.operations if f.operation.name == "func.func"
    }

    def run(block: tuple, arguments: list, known: dict) -> tuple[list, int]:
        known.update(zip(block[0], arguments, strict=False))
        steps = 0
        for name, inputs, outputs, detail in block[1]:
            values = [known.get(each) for each in inputs]
            if name == "return":
                return values, steps
            if name == "call":
                values, inner = run(functions[detail], values, {})
                steps += inner
            elif name == "while":
                while goes_on := run(detail[0], values, known)[0][0]:
                    values, inner = run(detail[1], values, known)
                    steps += 1 + inner
                if goes_on is None:
                    raise DataDependentLoop
            elif name == "case":
                ends = [
                    run(branch, [], known)
                    for branch in (detail if values[0] is None else [detail[values[0]]])
                ]
                values = [
                    each[0] if len(set(each)) == 1 else None
                    for each in zip(*(end[0] for end in ends), strict=True)
                ]
                steps += max(end[1] for end in ends)
            elif name not in _FLOW:
                values = [None if any(value is None for value in values) else detail(*values)]
            known.update(zip(outputs, values, strict=True))
        raise ValueError("a block has no return")

    return run(functions["main"], [], {})[1]


def for_cuda(function: Callable, *arguments: Any) -> Any:
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()


class _Unrolled(Driver):
    """Writes the iterations out one after the other, so that the schedule's rows are constants."""

    def run(self, stage: Callable, *arguments: Any) -> Any:
        return _called(stage, *arguments)

    def repeat(self, iteration: Callable, progress: Any, schedule: jdcbct.Schedule) -> Any:
        records = []
        for step in schedule.split():
            progress, record = iteration(progress, step)
            records.append(record)
        return progress, jax.tree.map(lambda *values: jnp.stack(values), *records)


@eqx.filter_jit
def _called(stage: Callable, *arguments: Any) -> Any:
    """Each stage is traced once, however many iterations call it."""
    return stage(*arguments)


def lowered_job(problem: jdcbct.Problem, method: jdcbct.Method) -> Any:
    """The plan that `solve` and the command execute, as one program."""

    def job(problem: jdcbct.Problem, key: Any) -> Any:
        return execute(make_plan(problem, method), key, _Unrolled())

    return for_cuda(job, problem, jax.random.key(0))


def rounded_products(module: Any) -> list[str]:
    """The products and convolutions that a GPU may round."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", str(module))
    return [line for line in products if line.count("HIGHEST") < 2]


def trips_to_the_host(module: Any) -> list[str]:
    return re.findall(
        r"callback|stablehlo\.(?:send|recv|infeed|outfeed)", module.operation.get_asm(enable_debug_info=False)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, help="from `jdcbct simulate gammex --paper-size`")
    scan = jdcbct.read_scan(parser.parse_args().scan)
    grid = jdcbct.Grid((256, 256, 256), 1.0)
    batches = jdcbct.Batches.for_platform("gpu")
    method = jdcbct.make_method("default", scan)
    volume = jax.ShapeDtypeStruct(grid.shape, np.float32)
    lines = jax.ShapeDtypeStruct(scan.data.shape, np.float32)
    for name, module in (
        ("project", for_cuda(lambda a, g: jdcbct.project(a, grid, g), volume, scan.geometry)),
        ("adjoint", for_cuda(lambda a, g: jdcbct.backproject(a, grid, g), lines, scan.geometry)),
        ("FDK", for_cuda(lambda a: jdcbct.fdk(a, grid, scan.geometry, batches), lines)),
        ("whole job", lowered_job(jdcbct.prepare(scan, method, grid, batches), method)),
    ):
        print(
            f"{name:10} {count_steps(module):6} steps, {len(rounded_products(module))} rounded products, "
            f"{len(trips_to_the_host(module))} calls to the host"
        )


if __name__ == "__main__":
    main()
