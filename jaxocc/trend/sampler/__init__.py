"""The sampler that marginalises each site's effects on occupancy and on detection together."""
