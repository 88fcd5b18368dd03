"""The stages in observation space, which an analysis goes through once."""
