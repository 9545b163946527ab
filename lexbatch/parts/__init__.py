"""The parts of which a point is made: its traffic, its switch and its policies."""
