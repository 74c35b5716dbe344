"""Pictures of maps and of sections through wells, and charts of their statistics."""
