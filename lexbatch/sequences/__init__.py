"""Switches with a past. An instance is a sequence of slots, and a state turns each into an ordinary request graph."""
