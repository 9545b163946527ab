"""From the cells of one column to labels, numbers or wavelengths."""
