"""Probability laws with mean 1: their quantiles, their tails, and the keys of random streams."""
