"""From the bytes of a file to cells or matrix entries. Nothing here knows what a column means."""
