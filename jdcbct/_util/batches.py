"""How much work the operators do in one step: little enough for a CPU's cache, or enough to fill a GPU."""

from __future__ import annotations

import dataclasses
from numbers import Integral
from typing import Any

import equinox as eqx
import jax

from jdcbct._util.errors import InputError

# The memory of an accelerator that does not say how much it has, and the least that one is taken to have.
_USUAL_DEVICE_BYTES = 16 * 2**30
_LEAST_DEVICE_BYTES = 2**28
# One step may use this part of that memory. A ray and a photon in flight need about so many bytes.
_STEPS_IN_MEMORY = 16
_RAY_BYTES = 2**10
_PHOTON_BYTES = 2**12
# These fill any accelerator.
_MOST_RAYS = 2**18
_MOST_PHOTONS = 2**16


def steps_to_cover(count: Any, per_step: int) -> Any:
    """Return `count / per_step`, rounded up. The count may be traced."""
    return -(-count // per_step)


class Batches(eqx.Module):
    """The sizes of the operators' steps. The defaults suit a CPU. They change only rounding and random noise.

    Args:
        projected_views: The most views that are projected side by side.
        backprojected_views: The most views that are added to the volume at once.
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
        for field in dataclasses.fields(self):
            if field.name == "fixed_trips":
                continue
            size = getattr(self, field.name)
            if not isinstance(size, Integral) or size < 1:
                raise InputError(
                    f"the batch size `{field.name}` must be a whole number from 1 up, not {size!r}"
                )

    @classmethod
    def for_platform(cls, platform: str, memory_bytes: float = _USUAL_DEVICE_BYTES) -> Batches:
        """Return the sizes that suit one kind of device.

        Args:
            platform: "cpu", or any other of JAX's, which is taken for an accelerator.
            memory_bytes: One accelerator's memory, in bytes.
        """
        if platform == "cpu":
            return cls()
        # Rounded down to a power of two, so that devices of about one size share compiled code.
        doublings = int(max(memory_bytes, _LEAST_DEVICE_BYTES)).bit_length() - 1
        step_bytes = 2**doublings // _STEPS_IN_MEMORY
        return cls(
            projected_views=12,
            backprojected_views=24,
            slabs=128,
            rays=min(step_bytes // _RAY_BYTES, _MOST_RAYS),
            photons=min(step_bytes // _PHOTON_BYTES, _MOST_PHOTONS),
            table_bytes=step_bytes,
            fixed_trips=True,
        )

    @classmethod
    def for_device(cls, device: Any = None) -> Batches:
        """Return the sizes that suit a device and its memory.

        Args:
            device: One of `jax.local_devices()`; by default the first.
        """
        device = device or jax.local_devices()[0]
        statistics = device.memory_stats() or {}
        return cls.for_platform(device.platform, statistics.get("bytes_limit", _USUAL_DEVICE_BYTES))

    def views_per_step(self, views: int, most: int, bytes_per_view: int) -> int:
        """Return an even share of the views, so that little of the last step is padding.

        Args:
            views: How many views there are.
            most: `projected_views` or `backprojected_views`.
            bytes_per_view: The size of one view's tables.
        """
        views_that_fit = max(1, min(self.table_bytes // bytes_per_view, most))
        steps = steps_to_cover(views, views_that_fit)
        return steps_to_cover(views, steps)
