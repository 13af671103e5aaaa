"""Full disks, holes in files, memory limits, Ctrl-C and absurd numbers."""

import contextlib
import errno
import os
import signal
import subprocess
import sys
import types
import warnings

import h5py
import jax
import numpy as np
import psutil
import pytest

import jdcbct
from jdcbct import History, InputError, Status
from jdcbct._util import memory
from jdcbct.cli import messages, process
from jdcbct.io import atomic
from jdcbct.io.native import hdf5_writer
from jdcbct.io.native.checkpoint_file import read_checkpoint, write_checkpoint
from jdcbct.io.native.truth_file import write_truth
from jdcbct.jobs.reconstruct.memory import require_volume_memory
from tests.support.spheres import ANGLES, BEAM, VIEWS, refusal, scan_of

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and signals")
SCAN = scan_of(VIEWS[::20].astype(np.float32), ANGLES[::20])
RED, GRID = np.ones((2, 3, 4), np.float32), jdcbct.Grid((2, 3, 4), 1.0)
RESULT = jdcbct.Result(RED, GRID, History(*np.ones((3, 2))), Status(True, 2), {"method": "paper"})
TRUTH = jdcbct.simulate.Truth(RED, RED > 0, GRID, np.arange(2), RED[0], *[RED] * 4, description="ones")
SCANNER = jdcbct.CommissionedScanner(BEAM, jdcbct.Panel(), SCAN.geometry[:1], BEAM, RED[0])
# Whole chunks to lose, a scalar, and 0xFFFF, which Fletcher-32 cannot tell from 0.
STATE = [
    np.ones((6, 8, 8), np.float32),
    np.array(7, np.int32),
    np.full(600, 0xFFFF, np.uint16),
    np.zeros((0, 3)),
]
WRITERS = {
    "scan": lambda path: jdcbct.write_scan(path, SCAN),
    "result": lambda path: jdcbct.write_result(path, RESULT),
    "truth": lambda path: write_truth(path, TRUTH),
    "beam": lambda path: jdcbct.write_beam(path, BEAM),
    "scanner": lambda path: jdcbct.write_scanner(path, SCANNER),
    "checkpoint": lambda path: write_checkpoint(path, "job", STATE),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.h5"


@contextlib.contextmanager
def limited(kind, size):
    """Python ignores SIGXFSZ, so a write past RLIMIT_FSIZE fails as on a full disk."""
    before = psutil.Process().rlimit(kind)
    psutil.Process().rlimit(kind, (size, before[1]))
    try:
        yield
    finally:
        psutil.Process().rlimit(kind, before)


@linux
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_full_disk_names_the_output_and_keeps_the_older_file(path, write):
    write(path)
    size = path.stat().st_size
    path.write_text("older")
    for room in (0, 1, size // 2, size - 1):
        with pytest.raises(InputError, match=f"write {path}: .*large"), limited(psutil.RLIMIT_FSIZE, room):
            write(path)
        assert list(path.parent.iterdir()) == [path] and path.read_text() == "older"


@pytest.mark.parametrize(("failing", "successes"), [("fsync", 1), ("replace", 2)])
def test_two_outputs_appear_together_or_not_at_all(path, monkeypatch, failing, successes):
    calls, real = iter(range(100)), getattr(os, failing)

    def fill_up(*arguments):
        if next(calls) == successes:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(*arguments)

    path.write_text("older")
    monkeypatch.setattr(os, failing, fill_up)
    with pytest.raises(InputError, match=r"second\.h5: the disk is full"), atomic.together():
        jdcbct.write_beam(path, BEAM)
        jdcbct.write_beam(path.with_name("second.h5"), BEAM)
    assert list(path.parent.iterdir()) == [path] and path.read_text() == "older"


@linux
def test_a_full_log_does_not_stop_the_work_but_fails_info(path, monkeypatch, capsys):
    jdcbct.write_scanner(path, SCANNER)
    with open("/dev/full", "w") as full:
        monkeypatch.setattr(sys, "stdout", process.ForgivingStream(full))
        print("progress")
        assert "standard output: No space" in refusal(capsys, path.parent, "info", path)


def test_cached_code_that_was_cut_short_is_dropped_quietly(tmp_path, monkeypatch, capsys):
    config = types.SimpleNamespace(values={"jax_compilation_cache_dir": str(tmp_path)})
    monkeypatch.setattr("jdcbct.cli.runtime.jax", types.SimpleNamespace(config=config))
    for name in ("jit_f-1a-cache", "jit_fit-2b-cache"):
        (tmp_path / name).touch()
    complaint = "Error reading persistent compilation cache entry for 'jit_f': truncated"
    messages.WarningPrinter()(complaint, UserWarning)
    assert os.listdir(tmp_path) == ["jit_fit-2b-cache"] and not capsys.readouterr().err


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_every_dataset_has_a_checksum(path, write):
    def bare(name, part):
        if isinstance(part, h5py.Dataset) and part.size and not part.fletcher32:
            return None if part.id.get_create_plist().get_layout() == h5py.h5d.COMPACT else name

    write(path)
    with h5py.File(path) as file:
        assert file.visititems(bare) is None


def test_a_checkpoint_with_a_hole_is_refused_and_kept(path):
    write_checkpoint(path, "job", STATE)
    whole = path.read_bytes()
    with h5py.File(path) as file:
        chunk = file["0"].id.get_chunk_info(2)
    holes = [(chunk.byte_offset, bytes(chunk.size)), (whole.index(b"\xff" * 600) + 100, bytes(64))]
    holes += [(at, bytes(512)) for at in range(0, len(whole) - 512, 256)]
    holes += [(at, bytes([whole[at] ^ 4])) for at in range(0, len(whole), 97)]
    for at, hole in holes:
        path.write_bytes(damaged := whole[:at] + hole + whole[at + len(hole) :])
        with contextlib.suppress(InputError):  # or the hole was in padding
            jax.tree.map(np.testing.assert_array_equal, read_checkpoint(path, "job"), STATE)
        assert path.read_bytes() == damaged


def test_a_changed_status_is_warned_of(path):
    jdcbct.write_result(path, RESULT)
    path.write_bytes(path.read_bytes().replace(b'"iterations": 2', b'"iterations": 3'))
    with pytest.warns(jdcbct.DataWarning, match="edited or damaged"):
        jdcbct.read_result(path)


@pytest.mark.parametrize(
    ("line", "folder", "names", "prefix"),
    [
        ("4:memory:/job/step", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes"), "total_"),
        ("4:memory:/docker/1a", "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes"), "total_"),
        ("0::/job/step", "job", ("memory.max", "memory.current"), ""),
    ],
)
def test_a_control_group_leaves_its_limit_less_what_it_cannot_drop(tmp_path, line, folder, names, prefix):
    for name, text in {
        "proc/self/cgroup": f"5:cpu:/other\n{line}\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        f"sys/fs/cgroup/{folder}/{names[0]}": "4000\n",
        f"sys/fs/cgroup/{folder}/{names[1]}": "3000\n",
        f"sys/fs/cgroup/{folder}/memory.stat": f"{prefix}active_file 200\n{prefix}inactive_file 500\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(memory._room_in_groups(tmp_path)) == 1700


@linux
@pytest.mark.parametrize(("kind", "used", "flag"), [("AS", "vms", "-v"), ("DATA", "data", "-d")])
def test_ulimit_counts_less_what_is_taken(kind, used, flag):
    with limited(
        getattr(psutil, f"RLIMIT_{kind}"), getattr(psutil.Process().memory_info(), used) + 3 * 10**8
    ):
        memory.require_memory(1e8, "this", "")
        with pytest.raises(InputError, match=f"0.3 GB is free under `ulimit {flag}`"):
            memory.require_memory(4e8, "this", "")


@linux
def test_a_limit_too_low_to_load_the_libraries_is_refused(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (5 * 10**8,) * 2)
    with pytest.raises(InputError, match=r"`ulimit -v` allows 0\.5 GB"):
        process.spare_address_space()


def test_the_projections_count_before_they_are_read(monkeypatch):
    monkeypatch.setattr("jdcbct.jobs.reconstruct.memory.free_memory", lambda: (3e9, ""))
    with pytest.raises(InputError, match="--bin"):
        require_volume_memory(GRID, jax.devices("cpu")[:1], 500 * 10**6)


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 8 GB")])
def test_running_out_of_memory_is_a_message(path, monkeypatch, capsys, error):
    def run(_):
        raise error

    monkeypatch.setattr("jdcbct.cli.info.run", run)
    assert "out of memory" in refusal(capsys, path.parent, "info", path)


def test_ctrl_c_waits_for_hdf5_and_leaves_nothing(path, monkeypatch):
    real = hdf5_writer._Sink.write
    monkeypatch.setattr(
        hdf5_writer._Sink, "write", lambda *given: signal.raise_signal(signal.SIGINT) or real(*given)
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jdcbct.write_scan(path, SCAN)
    finally:
        signal.signal(signal.SIGINT, before)
    assert not list(path.parent.iterdir())


@linux
def test_ctrl_c_in_a_finaliser_during_start_up_ends_the_command(tmp_path):
    program = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Swallows:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
def on_import(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        from jdcbct.io.atomic import atomic_output
        with atomic_output("draft"):
            Swallows()
sys.addaudithook(on_import)
from jdcbct.cli import main
sys.exit(main())
"""
    ended = subprocess.run(
        [sys.executable, "-c", program, "info", "none.h5"], cwd=tmp_path, capture_output=True
    )
    assert (ended.returncode, ended.stderr.strip(), os.listdir(tmp_path)) == (130, b"interrupted", [])


@pytest.mark.parametrize(
    "words",
    [
        f"reconstruct --seed {10**30}",
        f"reconstruct --shape 1 1 {10**400}",
        "reconstruct --voxel-size 1e-320",
        "simulate --diameter 1e308",
        "simulate --kvp nan",
        "export --energy inf",
    ],
    ids=lambda words: words[:30],
)
def test_absurd_numbers_name_their_flag(path, capsys, words):
    command, flag, *values = words.split()
    assert flag in refusal(capsys, path.parent, command, "in.h5", "-o", path, flag, *values)


def test_a_voxel_wider_than_the_field_of_view_is_refused():
    with pytest.raises(InputError, match="field of view"):
        jdcbct.default_grid(scan_of(VIEWS.astype(np.float32)).geometry, 500.0)


@pytest.mark.parametrize("size", [1e-320, 1e300, np.nan, -1.0])
def test_absurd_voxels_from_python(size):
    with pytest.raises(InputError, match="voxel size"):
        jdcbct.default_grid(SCAN.geometry, size)
    with pytest.raises(InputError, match="voxel size"), warnings.catch_warnings(action="error"):
        jdcbct.phantom("cylinder").grid(size)
