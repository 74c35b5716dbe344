"""Pictures of maps, and charts of their statistics."""
