"""Time jdcbct, and rewrite the timings of docs/performance.md and the README.

Without --gpu, whole commands and the operators are timed on the CPU beside RTK, plastimatch and mbirjax. A
peer that is not installed is left out. The simulated scans are kept in the work folder, and take a few GB.

With --gpu it needs no data, no peer and none of the libraries for other formats, and ends within 8 minutes.
"""

import argparse
import sys
from pathlib import Path

from experiments.bench import cpu, gpu
from experiments.figures import pages, record


def _store(name: str, tables: record.Tables) -> None:
    record.store(f"benchmark-{name}", tables)
    pages.rewrite()


def _on_gpu(arguments: argparse.Namespace) -> None:
    tables, problems = gpu.measure(arguments.rehearse, arguments.seconds)
    if problems:
        sys.exit("; ".join(problems))
    if not arguments.rehearse:
        _store("gpu", tables)


def _on_cpu(arguments: argparse.Namespace) -> None:
    arguments.work.mkdir(parents=True, exist_ok=True)
    folders = cpu.Folders(arguments.folder, arguments.work)
    for name in arguments.parts:
        if name in cpu.NEED_DATA and arguments.folder is None:
            print(f"{name} is left out, since it needs the reference data")
            continue
        _store(name, {**cpu.PARTS[name](folders), "machine": {"host": cpu.host()}})


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.benchmark",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="the reference data")
    parser.add_argument("--parts", nargs="+", choices=cpu.PARTS, default=list(cpu.PARTS), help="of the CPU's")
    parser.add_argument("--work", type=Path, default=record.OUTPUT, help="keeps the simulated scans")
    parser.add_argument("--gpu", action="store_true", help="time the first GPU, and check its image")
    parser.add_argument("--rehearse", action="store_true", help="with --gpu: use the CPU, at a small size")
    parser.add_argument("--seconds", type=float, default=gpu.BUDGET_S, help="with --gpu: the time allowed")
    arguments = parser.parse_args()
    if arguments.rehearse and not arguments.gpu:
        parser.error("--rehearse goes with --gpu")
    sys.stdout.reconfigure(line_buffering=True)
    if arguments.gpu:
        _on_gpu(arguments)
    else:
        _on_cpu(arguments)


if __name__ == "__main__":
    main()
