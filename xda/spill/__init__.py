"""Handing large arrays from one dask task to another through temporary files."""
