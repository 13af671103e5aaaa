"""These effects live in `panel_effects`. Only `jdcbct/_api.py` still imports them from here."""

from jdcbct.physics.panel_effects import GlareTail, Lag, PixelGain

__all__ = ["GlareTail", "Lag", "PixelGain"]
