"""What the numba kernels are made of. Only back ends import it, since it imports numba."""
