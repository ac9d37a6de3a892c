"""The mathematics, in JAX alone.

A kernel takes one-dimensional arrays of equal length, a cell to each lane, and returns its metrics
by name with a ``status``. Kernels are differentiated in forward mode only, where ``jnp.where``
drops the tangent of the branch not taken, so that branch may hold NaN.
"""
