"""The study file: a module for each of its tables, and `study` for the whole."""
