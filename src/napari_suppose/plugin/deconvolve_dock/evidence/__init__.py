"""The evidence on a result, as a panel of the Deconvolve dock."""
