"""What a Dataset's dimensions and coordinates stand for."""
