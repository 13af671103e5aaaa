"""The piecewise-linear attenuation curve μ(RED, E), and the matter that each RED stands for."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Real
from scipy import optimize

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.physics.materials import Material, Numbers, as_material, material

_FIT_ENERGIES_KEV = np.arange(20.0, 121.0, 5.0)
_FIT_TISSUES = (
    "lung", "adipose", "Yellow Marrow, Skeletal (ICRU)", "Breast Tissue (ICRU)", "Red Marrow Skeletal (ICRU)",
    "Lymph (ICRU)", "GI-tract Intestine (ICRU)", "Pancreas (ICRU)", "brain", "muscle", "Kidney (ICRU)",
    "Liver (ICRU)", "Blood, Whole (ICRU)", "Skin (ICRU)", "Skeletal Cartilage (ICRU)", "spongiosa",
    "Bone, Compact (ICRU)", "bone",
)  # fmt: skip
_LEAST_RED_STEP = 1e-3  # between two knots; a shorter segment would have no usable slope
_DENSEST_LUNG = 0.6  # g/cm³; lung is tissue and air at any inflation, so its knot is put at the dense end


@dataclasses.dataclass(frozen=True)
class Curve:
    """The matter that each RED stands for: knots in RED, each a linear blend of materials.

    Every additive property is linear between the knots, and past the last knot the last segment goes on. Get
    a curve from `tissue_curve`, `material_curve`, `polyquant_curve` or `curve_of`.

    Attributes:
        red: The RED of each knot, from zero up.
        materials: What the knots are blended from.
        blend: A row for each knot: its volume fractions of `materials`.
        metal: A material that takes the last knot's place when the image holds something that dense.
    """

    red: tuple[float, ...]
    materials: tuple[Material, ...]
    blend: tuple[tuple[float, ...], ...]
    metal: Material | None = None

    def at_knots(self, quantity: str, *at: Any) -> Float[np.ndarray, "knots ..."]:
        """An additive property of the materials, at each knot.

        Args:
            quantity: The name of an attribute or a method of `Material`, such as "density" or
                "compton_per_mm".
            *at: The method's arguments, such as energies in keV.

        Returns:
            The property in its own unit, with the knots on the first axis.
        """
        values = [getattr(matter, quantity) for matter in self.materials]
        if at:
            values = [method(*at) for method in values]
        return np.tensordot(self.blend, values, 1)

    def between_knots(self, red: Any, values: Float[np.ndarray, "knots ..."]) -> Float[Any, "..."]:
        """An additive property at any RED, from its values at the knots.

        Args:
            red: Electron density relative to water, in any shape.
            values: The property, with the knots on the first axis.

        Returns:
            The property, with the axes of `red` in place of the knots'.
        """
        knots = np.array(self.red)
        red = np.asarray(red)
        property_axes = (1,) * (values.ndim - 1)
        segment = np.clip(np.searchsorted(knots, red) - 1, 0, len(knots) - 2)
        slope = np.diff(values, axis=0) / np.diff(knots).reshape(-1, *property_axes)
        past_knot = (red - knots[segment]).reshape(red.shape + property_axes)
        return values[segment] + slope[segment] * past_knot

    @validated
    def attenuation_per_mm(
        self, red: Real[Any, "*r"] | Numbers, energy_kev: Real[Any, "*e"] | Numbers
    ) -> Float[Any, "..."]:
        """The linear attenuation coefficient μ(RED, E).

        Args:
            red: Electron density relative to water, in any shape.
            energy_kev: Photon energies in keV, in any shape.

        Returns:
            μ in 1/mm, with the axes of `red` then those of the energy.
        """
        return self.between_knots(red, self.at_knots("attenuation_per_mm", energy_kev))

    @validated
    def mass_density(self, red: Real[Any, "*r"] | Numbers) -> Float[Any, "*r"]:
        """The mass density of the matter at each RED.

        Args:
            red: Electron density relative to water, in any shape.

        Returns:
            The density in g/cm³, in the shape of `red`.
        """
        return self.between_knots(red, self.at_knots("density"))

    def composition(self, red: float) -> dict[int, float]:
        """The elements of the matter at one RED.

        Args:
            red: Electron density relative to water.

        Returns:
            Mass fraction by atomic number.
        """
        volume_fractions = self.between_knots(red, np.array(self.blend))
        grams: dict[int, float] = {}
        for volume_fraction, matter in zip(volume_fractions, self.materials, strict=True):
            for z, mass_fraction in matter.composition:
                grams[z] = grams.get(z, 0.0) + float(volume_fraction) * matter.density * mass_fraction
        total_grams = sum(grams.values())
        return {z: mass / total_grams for z, mass in sorted(grams.items()) if mass}

    @validated
    def hounsfield(self, red: Real[Any, "*r"] | Numbers, energy_kev: float) -> Float[Any, "*r"]:
        """Hounsfield units at one energy: 1000 · (μ / μ of water - 1).

        Args:
            red: Electron density relative to water, in any shape.
            energy_kev: The energy in keV.

        Returns:
            HU in the shape of `red`.
        """
        water_per_mm = material("water").attenuation_per_mm(energy_kev)
        return 1000 * (self.attenuation_per_mm(red, energy_kev) / water_per_mm - 1)

    def with_metal(self) -> Curve:
        """Put the metal in the last knot's place.

        Returns:
            The curve whose last segment leads to `metal`, or this one if it has none.
        """
        if self.metal is None:
            return self
        other_knots = [(*row, 0.0) for row in self.blend[:-1]]
        metal_knot = (0.0,) * len(self.materials) + (1.0,)
        return Curve(
            red=(*self.red[:-1], self.metal.red),
            materials=(*self.materials, self.metal),
            blend=(*other_knots, metal_knot),
        )


def material_curve(materials: Sequence[Material | str]) -> Curve:
    """The curve from vacuum through each of the given materials.

    Args:
        materials: Materials, or names that `material` takes, in any order. Their REDs must differ by 0.001
            or more.

    Returns:
        A curve with a knot at each, and no metal in reserve.
    """
    ordered = tuple(sorted(map(as_material, materials), key=lambda matter: matter.red))
    if not ordered or ordered[0].red <= 0:
        raise InputError("a curve needs at least one material, and each a positive density")
    for low, high in itertools.pairwise(ordered):
        if high.red - low.red < _LEAST_RED_STEP:
            raise InputError(f"{low.name} and {high.name} have the same electron density; leave one out")
    blend = np.eye(len(ordered) + 1)[:, 1:]
    red = (0.0, *(matter.red for matter in ordered))
    return Curve(red, ordered, tuple(map(tuple, blend)))


def tissue_curve() -> Curve:
    """The default curve, for human tissues.

    Returns:
        A curve through ICRU lung, adipose, water, muscle and cortical bone, with titanium in reserve.
    """
    curve = material_curve([material("lung", _DENSEST_LUNG), "adipose", "water", "muscle", "bone"])
    # One more knot lies on the line from muscle to bone, for teeth. Titanium takes its place.
    muscle, bone = np.array(curve.blend[-2:])
    teeth_red = 2 * curve.red[-1] - curve.red[-2]
    teeth_blend = tuple(2 * bone - muscle)
    return Curve(
        red=(*curve.red, teeth_red),
        materials=curve.materials,
        blend=(*curve.blend, teeth_blend),
        metal=material("titanium"),
    )


def polyquant_curve(segments: int = 2) -> Curve:
    """The paper's curve: a least-squares fit to the attenuation of 18 tissues from 20 to 120 keV.

    Args:
        segments: 2, or 3 to take in titanium too.

    Returns:
        The fitted curve, with no metal in reserve.
    """
    if segments not in (2, 3):
        raise InputError(f"the Polyquant fit has 2 or 3 segments, not {segments}")
    names = _FIT_TISSUES if segments == 2 else (*_FIT_TISSUES, "titanium")
    tissues = tuple(map(material, names))
    red = np.array([tissue.red for tissue in tissues])
    attenuation = np.array([tissue.attenuation_per_mm(_FIT_ENERGIES_KEV) for tissue in tissues])

    def knots_with(inner_knots: np.ndarray) -> np.ndarray:
        return np.array([0.0, *np.sort(inner_knots), red.max()])

    def hat_functions(knots: np.ndarray) -> np.ndarray:
        """The weight of each knot but vacuum's in the linear interpolation at each tissue."""
        return np.stack([np.interp(red, knots, unit) for unit in np.eye(len(knots))[1:]], 1)

    def misfit(inner_knots: np.ndarray) -> float:
        hats = hat_functions(knots_with(inner_knots))
        fitted = hats @ np.linalg.pinv(hats) @ attenuation
        return float(np.sum((fitted - attenuation) ** 2))

    start = [1.0, 1.7][: segments - 1]
    # No tissue lies between bone and titanium, so a knot there would be undetermined.
    bounds = [(0.5, 1.3), (1.4, material("bone").red)][: segments - 1]
    best = optimize.minimize(misfit, start, method="Nelder-Mead", bounds=bounds)
    knots = knots_with(best.x)
    hats = hat_functions(knots)
    # A least-squares fit is linear in the tissues, so each knot is one blend of them at every energy.
    blend = np.vstack([np.zeros(len(tissues)), np.linalg.pinv(hats)])
    return Curve(tuple(map(float, knots)), tissues, tuple(map(tuple, blend)))


def curve_of(settings: Mapping[str, Any]) -> Curve:
    """The curve that a result was made with.

    Args:
        settings: The result's `settings`. If they name no curve, the tissue curve is taken.

    Returns:
        The curve as it was at the end of the run: it leads to the metal if the image held any.
    """
    if not isinstance(settings, Mapping):
        raise InputError(f"`settings` must be a result's settings, not a {type(settings).__name__}")
    if "curve_materials" not in settings:
        return tissue_curve()
    try:
        materials = _recorded_materials(settings)
        red = np.array(settings["curve_red"], float)
        blend = np.array(settings["curve_blend"], float)
        # A name alone may stand for other matter than it did in the run, such as a user's own mixture.
        blended_red = blend @ [matter.red for matter in materials]
        agrees = np.allclose(blended_red, red, rtol=1e-4, atol=1e-6)
        if not (agrees and len(red) > 1 and np.all(np.diff(red) > 0)):
            raise InputError("its materials do not have the electron densities of its knots")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"the result's curve cannot be rebuilt: {str(error).partition(';')[0]}; "
            "reconstruct the scan again, which records each material's composition"
        ) from None
    return Curve(tuple(red.tolist()), materials, tuple(map(tuple, blend.tolist())))


def _recorded_materials(settings: Mapping[str, Any]) -> tuple[Material, ...]:
    names = settings["curve_materials"]
    if "curve_compositions" not in settings:
        return tuple(map(material, names))
    materials = []
    recorded = zip(names, settings["curve_densities"], settings["curve_compositions"], strict=True)
    for name_at_density, density, pairs in recorded:
        name = name_at_density.rpartition("@")[0]
        composition = tuple((int(z), float(share)) for z, share in pairs)
        materials.append(Material(name, float(density), composition))
    return tuple(materials)
