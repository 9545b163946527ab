"""Setting up the process that a command runs in."""
