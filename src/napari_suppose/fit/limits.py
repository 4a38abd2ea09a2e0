"""The limits past which a fit is refused, so that no request can exhaust the machine."""

MAX_PIXELS = 8192 * 8192
"""The most pixels in the box of one region."""

MAX_SOURCES = 20_000_000
"""The most sources in one result."""

MAX_POPULATION_BYTES = 2**30
"""The most memory for the population of one region's genetic search."""

MAX_WORKING_BYTES = 2**31
"""The most memory for the tiles that this machine fits at once, if they are more than two."""

MAX_COUNTS = 1e30
"""The range of an image's values, which must fit in float32 with room to spare."""

MAX_WORKERS = 1024
