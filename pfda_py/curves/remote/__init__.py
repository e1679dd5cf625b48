"""Curve models of a Dask frame: the same core, with its chunks kept on the workers."""
