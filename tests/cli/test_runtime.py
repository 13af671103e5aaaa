"""What the command sets up around JAX, and what it shows while it runs."""

import logging
import os
import re
import types

import jax
import pytest

import jdcbct
from jdcbct.cli import runtime
from jdcbct.jobs.reconstruct.memory import require_volume_memory

USUAL = {
    "jax_compilation_cache_dir": None,
    "jax_enable_compilation_cache": True,
    "jax_compilation_cache_max_size": -1,
    "jax_persistent_cache_min_compile_time_secs": 1.0,
}


@pytest.fixture
def configured(tmp_path, monkeypatch):
    def configure(**chosen):
        values = USUAL | chosen
        config = types.SimpleNamespace(values=values, update=values.__setitem__)
        monkeypatch.setattr(runtime, "jax", types.SimpleNamespace(config=config))
        monkeypatch.setattr(runtime.platformdirs, "user_cache_dir", lambda _: tmp_path)
        runtime._keep_compiled_code()
        return values

    return configure


def test_our_cache_is_bounded_and_holds_only_what_can_be_evicted(configured, tmp_path):
    for name in ("old-cache", "new-cache", "new-atime"):
        (tmp_path / name).touch()
    values = configured()
    assert (
        values["jax_compilation_cache_dir"] == str(tmp_path) and values["jax_compilation_cache_max_size"] > 0
    )
    assert sorted(os.listdir(tmp_path)) == ["new-atime", "new-cache"]


def test_the_users_cache_settings_win(configured, monkeypatch):
    own = {"jax_compilation_cache_dir": "mine", "jax_persistent_cache_min_compile_time_secs": 5.0}
    assert configured(**own) == USUAL | own
    assert configured(jax_enable_compilation_cache=False)["jax_compilation_cache_dir"] is None
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "-1")
    assert configured()["jax_compilation_cache_max_size"] == -1


def test_open_mpi_5_is_detected():
    ranks = {
        f"OMPI_COMM_WORLD_{name}": n
        for name, n in (("RANK", "5"), ("SIZE", "8"), ("LOCAL_RANK", "1"), ("LOCAL_SIZE", "4"))
    }
    found = runtime.distributed_arguments(job := ranks | {"PMIX_NAMESPACE": "prterun-gpu-node-01-4099@1"})
    assert found == {
        "coordinator_address": "gpu-node-01:65532",
        "num_processes": 8,
        "process_id": 5,
        "local_device_ids": [1],
    }
    assert (
        runtime.distributed_arguments(job | {"JDCBCT_COORDINATOR": "head:99"})["coordinator_address"]
        == "head:99"
    )
    assert (
        runtime.distributed_arguments(job | {"OMPI_MCA_orte_hnp_uri": "version 4"})
        == runtime.distributed_arguments({})
        == {}
    )


def test_a_fall_back_to_the_cpu_is_shown(capsys):
    runtime._quieten_logs()
    logging.getLogger("jax._src.xla_bridge").warning(
        "a CUDA-enabled jaxlib is not installed. Falling back to cpu."
    )
    assert re.fullmatch(
        r"note: .*Falling back to cpu.*`cuda` extra.*`cuda12` extra.\n", capsys.readouterr().err
    )
    devices = "CPU devices?" if jax.default_backend() == "cpu" else r"GPU devices? \(.+\)"
    assert re.fullmatch(f"{jax.device_count()} {devices}", runtime.describe_devices())


def test_a_device_must_hold_its_share_of_the_projections():
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 8e9})
    grid = jdcbct.Grid((64, 64, 64), 1.0)
    require_volume_memory(grid, [gpu], 2 * 10**9, are_read=True, sharing=4)
    with pytest.raises(jdcbct.InputError, match=r"on the device.*--bin"):
        require_volume_memory(grid, [gpu], 2 * 10**9, are_read=True)


@pytest.mark.parametrize("slice_mm", [0.2, 0.5, 5.0])
def test_the_voxels_that_are_advised_fit_and_are_not_needlessly_coarse(slice_mm):
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 8e9})
    grid = jdcbct.Grid((round(1000 / slice_mm), 1000, 1000), (slice_mm, 0.5, 0.5))
    with pytest.raises(jdcbct.InputError) as refusal:
        require_volume_memory(grid, [gpu])
    assert ("--slice-thickness" in str(refusal.value)) == (slice_mm != 0.5)
    voxel_mm = float(re.search(r"--voxel-size ([\d.]+)", str(refusal.value))[1])
    require_volume_memory(jdcbct.Grid([round(mm / voxel_mm) for mm in grid.extent], voxel_mm), [gpu])
    assert voxel_mm < 2
