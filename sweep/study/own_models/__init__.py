"""Models that a user gives as JAX functions."""
