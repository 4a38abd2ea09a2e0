"""Large regions, cut into tiles and fitted side by side."""
