"""From users' tables to checked, indexed arrays. Nothing here needs JAX."""
