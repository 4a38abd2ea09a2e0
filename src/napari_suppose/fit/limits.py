"""What is refused, so that no request can exhaust the machine."""

MAX_PIXELS = 8192 * 8192
"""In the box of one region."""

MAX_SOURCES = 20_000_000
"""In one result."""

MAX_SOURCES_PER_SEARCH = 1_000_000
"""In one tile of the genetic search, with its margin."""

MAX_POPULATION_BYTES = 2**30
"""For the individuals of one genetic search."""

MAX_WORKING_BYTES = 2**31
"""For the tiles that this machine fits at once, if they are more than two."""

MAX_COUNTS = 1e30
"""The range of an image's values, which must fit in float32 with room to spare."""

MAX_WORKERS = 1024
