"""The Laplace approximation: see models/occupancy, "The Laplace approximation"."""
