"""Random draws that depend on the seed and the instance alone, in one array source for NumPy and CuPy."""
