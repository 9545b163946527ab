"""Independent checks of the solvers' results. This package and `kernels` never import each other."""
