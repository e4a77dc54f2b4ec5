"""FastOcc's sampler for many sites with few seasons each, which sums out the site effects as well as the states."""
