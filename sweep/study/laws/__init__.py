"""The distributions of a study: as it writes them, and as kernels take them."""
