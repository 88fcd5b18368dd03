"""Updates that are spread over a window of time, so as not to shock the model."""
