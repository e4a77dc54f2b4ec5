"""Multistate with formulas for its transitions and errors, and with neighbours that drive change."""
