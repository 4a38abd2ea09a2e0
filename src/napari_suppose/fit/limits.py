"""What is refused, so that no request can exhaust the machine."""

MAX_PIXELS = 8192 * 8192
"""In the box of one region."""

MAX_SOURCES = 20_000_000
"""In one result."""

MAX_POPULATION_BYTES = 2**30
"""For the individuals of one search."""
