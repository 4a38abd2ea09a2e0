"""The saved formats, and the migrations between their versions."""
