"""Evidence on a result: resolution, agreement and line profiles."""
