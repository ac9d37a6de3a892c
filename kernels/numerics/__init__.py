"""Series, roots, quadrature and special functions, which every family of kernels shares."""
