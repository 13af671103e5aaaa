"""How much work the operators do in one step: little enough for a CPU's cache, or enough to fill a GPU."""

from __future__ import annotations

import dataclasses
from numbers import Integral
from typing import Any

import equinox as eqx
import jax

from jdcbct._util.errors import InputError

_USUAL_DEVICE_BYTES = 16 * 2**30


class Batches(eqx.Module):
    """The sizes of the operators' steps. The defaults suit a CPU. They change only rounding and random noise.

    Args:
        projected_views: The most views that are projected side by side.
        backprojected_views: The most that are added to the volume at once.
        slabs: The slabs of depth that the projector crosses in a step.
        rays: The single scatter's rays in a step.
        photons: The Monte Carlo's photons in flight.
        table_bytes: Fewer views are taken if their tables would need more memory than this.
        fixed_trips: No loop in an operator looks at data to know when to stop, since a GPU would wait for
            the host at every step. Loops then run as long as the worst case needs.
    """

    projected_views: int = eqx.field(static=True, default=1)
    backprojected_views: int = eqx.field(static=True, default=4)
    slabs: int = eqx.field(static=True, default=1)
    rays: int = eqx.field(static=True, default=4096)
    photons: int = eqx.field(static=True, default=2048)
    table_bytes: int = eqx.field(static=True, default=40 * 2**20)
    fixed_trips: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        for name in (field.name for field in dataclasses.fields(self) if field.name != "fixed_trips"):
            if not isinstance(size := getattr(self, name), Integral) or size < 1:
                raise InputError(f"the batch size `{name}` must be a whole number from 1 up, not {size!r}")

    @classmethod
    def for_platform(cls, platform: str, memory_bytes: float = _USUAL_DEVICE_BYTES) -> Batches:
        """The sizes that suit one kind of device.

        Args:
            platform: "cpu", or any other of JAX's, which is taken for an accelerator.
            memory_bytes: One accelerator's memory.
        """
        if platform == "cpu":
            return cls()
        # In powers of two, so that devices of about one size share compiled code.
        step_bytes = 2 ** (int(max(memory_bytes, 2**28)).bit_length() - 5)
        rays, photons = min(step_bytes // 2**10, 2**18), min(step_bytes // 2**12, 2**16)
        return cls(12, 24, 128, rays, photons, step_bytes, fixed_trips=True)

    @classmethod
    def for_device(cls, device: Any = None) -> Batches:
        """The sizes that suit a device and its memory.

        Args:
            device: One of `jax.local_devices()`; by default the first.
        """
        device = device or jax.local_devices()[0]
        return cls.for_platform(
            device.platform, (device.memory_stats() or {}).get("bytes_limit", _USUAL_DEVICE_BYTES)
        )

    def views_per_step(self, views: int, most: int, bytes_per_view: int) -> int:
        """An even share of `views`, so that little of the last step is padding.

        Args:
            views: How many there are.
            most: `projected_views` or `backprojected_views`.
            bytes_per_view: The size of one view's tables.
        """
        steps = -(-views // max(1, min(self.table_bytes // bytes_per_view, most)))
        return -(-views // steps)
