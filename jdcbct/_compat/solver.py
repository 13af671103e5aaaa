"""Attributes of the solver's records that earlier releases had. The solver itself reads none of them."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

# Each flat field of the released `State`: the record that holds it now, and its name there.
_STATE_FIELDS = {
    "misfit": ("fit", "misfit"),
    "residual": ("fit", "residual"),
    "subsets_done": ("fit", "subsets_done"),
    "level": ("drift", "additive_level"),
    "tube_moved": ("drift", "tube_moved"),
}


def none_as(null_object: Any) -> Callable[[Any], Any]:
    """A converter for a field that earlier releases switched off with None."""

    def convert(value: Any) -> Any:
        return null_object if value is None else value

    return convert


def _now_at(*path: str) -> Any:
    dotted = ".".join(path)
    return property(operator.attrgetter(dotted), doc=f"The same as `{dotted}`.")


class ReleasedState:
    misfit = _now_at(*_STATE_FIELDS["misfit"])
    residual = _now_at(*_STATE_FIELDS["residual"])
    subsets_done = _now_at(*_STATE_FIELDS["subsets_done"])
    level = _now_at(*_STATE_FIELDS["level"])
    tube_moved = _now_at(*_STATE_FIELDS["tube_moved"])

    @property
    def scatter_change(self: Any) -> Any:
        """The same as `renewal.change`, but infinite while the scatter is stale."""
        return jnp.where(self.renewal.is_stale, jnp.inf, self.renewal.change)

    @property
    def backdrop(self: Any) -> Any:
        """The same as `beyond_domain`, but None unless the domain is a window."""
        return self.beyond_domain if hasattr(self.beyond_domain, "red") else None


def state_fields(fields: dict[str, Any], released: dict[str, Any]) -> dict[str, Any]:
    """A `State`'s fields, with changes that were given by the released names."""
    fields = dict(fields)
    for name, value in released.items():
        if name in _STATE_FIELDS:
            record, field = _STATE_FIELDS[name]
            fields[record] = dataclasses.replace(fields[record], **{field: value})
        elif name == "scatter_change":
            is_stale = jnp.isinf(value)
            change = jnp.where(is_stale, fields["renewal"].change, value)
            fields["renewal"] = dataclasses.replace(fields["renewal"], change=change, is_stale=is_stale)
        elif name == "backdrop":
            fields["beyond_domain"] = fields["beyond_domain"].removed() if value is None else value
        else:
            raise TypeError(f"a State has no field {name!r}")
    return fields


class ReleasedProblem:
    @property
    def stored_open_signal(self: Any) -> Any:
        """The open beam in the stored pixels if the views are binned as they are read, and else None."""
        return getattr(self.readout, "open_signal", None)

    @property
    def surroundings(self: Any) -> Any:
        """The body that the scan cannot see, if a planning CT gave it, and else None."""
        body = self.region.outside.body
        return body if hasattr(body, "red") else None


class ReleasedRegion:
    @property
    def seen_mm(self: Any) -> Any:
        """The radius of the field of view if matter lies outside it, and else None."""
        return getattr(self.outside.rim, "radius_mm", None)


class ReleasedExposure:
    beside = _now_at("open_ratio")
    moved = _now_at("is_measured")
    level = _now_at("additive_level")
    lift = _now_at("in_open_beam")
    given = _now_at("tube_output")
