"""The switch, which says what a channel can reach. `settings.keys.CONVERSIONS` names its conversion rules."""
