"""The built-in experiment."""
