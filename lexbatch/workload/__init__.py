"""A point as a whole: its keys become a model of parts, whose slots are drawn and then taken through a lane."""
