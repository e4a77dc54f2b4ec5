"""Multistate's part of the report."""
