"""The Laplace approximation of a community with no factors: see models/community."""
