"""The instrument's response: its models and the ways to measure it."""
