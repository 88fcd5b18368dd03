"""The stages of an analysis as a dask graph. The mathematics is that of the in-memory run."""
