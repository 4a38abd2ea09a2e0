"""The one family of errors that bad input raises."""


class SupposeError(ValueError):
    """Bad input. The message names the argument, the value found and what to do."""
