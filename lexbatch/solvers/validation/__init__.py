"""A caller's graph, labels and weights, checked and converted to what the kernels take."""
