"""Diana, Dennis, Matechou and Morgan's occupancy model for large sets of opportunistic records."""
