"""Where the step's work is done: in memory, or as a dask graph."""
