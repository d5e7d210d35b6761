"""Readers for users' plants, traces and text. They run nothing from a file, and they do not import JAX."""

from jbandit.files.plants import PlantFile, read_plant
from jbandit.files.text import read_text
from jbandit.files.traces import read_trace

__all__ = ["PlantFile", "read_plant", "read_text", "read_trace"]
