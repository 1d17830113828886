"""Users' files in and out, and the built-in benchmark plants."""
