"""One labelled analysis: a pass over the observations, then an update of independent tiles."""
