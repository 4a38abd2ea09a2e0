"""The fit of one region: noise, background, the choice of N, the search and its verdict."""
