"""A geometry from cone vectors, for the readers of files that hold a calibrated orbit."""

from jdcbct.geometry.cone_vectors import Vectors
from jdcbct.geometry.placement import fields_of_vectors
from jdcbct.geometry.views import Geometry


def geometry_of_vectors(vectors: Vectors, shape: tuple[int, ...], keep_height: bool = False) -> Geometry:
    """As `Geometry.from_cone_vectors`. With `keep_height`, the vectors' z = 0 stays even outside the beam."""
    return Geometry(**fields_of_vectors(vectors, shape, keep_height))
