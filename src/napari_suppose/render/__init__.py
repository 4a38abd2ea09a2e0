"""Pictures of a cloud of sources."""
