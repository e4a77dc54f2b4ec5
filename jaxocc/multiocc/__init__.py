"""MultiOcc: many species, correlated over space, time and species (Hepler and Erhardt)."""
