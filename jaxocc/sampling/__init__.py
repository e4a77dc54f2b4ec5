"""Pure JAX draws and moves that know no ecology."""
