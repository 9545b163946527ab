"""The executor for Ray. No other package imports Ray."""
