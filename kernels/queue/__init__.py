"""The kernels of one class of customers."""
