"""Where a run's members are held, forecast and analysed."""
