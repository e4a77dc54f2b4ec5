"""The sweep of `Community`: see models/community. Each move is over all the species, or all the sites, at once."""
