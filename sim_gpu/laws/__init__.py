"""These modules give the quantiles and tails of laws with mean 1, and the keys of random draws."""
