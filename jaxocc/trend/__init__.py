"""`Trend`: one species of a recording scheme, with what all the species say of how it was recorded."""
