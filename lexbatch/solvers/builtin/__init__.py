"""The built-in solvers outside `kernels`: flows, the paper's algorithms, and the fast path of `solve`."""
