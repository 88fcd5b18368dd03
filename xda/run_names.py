"""The names of a run's groups, and of what is in them, in memory and in an archive alike."""

CHECKPOINT, MASK = "checkpoint", "mask"
#: The group of what a run chose for itself, and the names in it.
TUNING, FACTOR = "tuning", "inflation_factor"
RADIUS, SCORE, CANDIDATE = "localization_radius", "localization_score", "candidate_radius"
#: In a checkpoint, this begins the name of the noise that is carried along with a variable.
NOISE_PREFIX = "model error of "
#: The variable that a run with an outside program adds to its members: the number of each one's
#: set of restart files.
RESTART = "restart_number"
#: The attribute of variables that only the model needs. A run passes them on but never stores them.
CARRIED = "xda_carried"

OBSERVATIONS, BIAS, TRAJECTORY = "observations", "bias", "trajectory"
OBS_BIAS, FAILURES = "obs_bias", "failures"
#: Every group that a run may have.
GROUPS = {"forecast", "analysis", "smoothed", OBSERVATIONS, BIAS, TRAJECTORY, TUNING}
GROUPS |= {OBS_BIAS, FAILURES, MASK, CHECKPOINT}

#: The dimension of a reconstruction's random draws of the sites.
DRAW = "draw"
#: The attribute of verification scores that names the estimate which they are of.
VERIFIED = "xda_verified"
#: The attribute of a run that began with a DataArray, which is then what its model takes.
OF_ARRAY = "xda_of_array"
