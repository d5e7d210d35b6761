"""Tiles of seeds on cores, devices and Dask workers, and the unfinished work that they leave."""
