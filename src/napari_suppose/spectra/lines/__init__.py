"""From a fitted cloud to the lines that the data prove."""
