"""Pure JAX draws and moves that know no ecology."""

from jaxocc.sampling._polya_gamma import polya_gamma

__all__ = ["polya_gamma"]
