"""What a run learns from cycle to cycle, besides its members."""
