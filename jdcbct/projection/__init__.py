"""The projector, its adjoint and filtered back projection (FDK), on one device or across several."""
