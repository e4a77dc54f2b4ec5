"""Many species that borrow strength from each other, with latent factors."""
