"""The stages in state space, which go tile by tile."""
