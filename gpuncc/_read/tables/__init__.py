"""Text tables of numbers."""
