"""Neighbours, bases and kernels over coordinates."""
