"""The filter, the smoothers and the gradual updates."""
