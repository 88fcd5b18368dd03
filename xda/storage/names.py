"""The names that a run and its archive use."""

FORMAT, METADATA, CHECKPOINT, MASK = 1, "zarr.json", "checkpoint", "mask"
#: The group of what a run chose for itself, and the names in it.
TUNING, FACTOR = "tuning", "inflation_factor"
RADIUS, SCORE, CANDIDATE = "localization_radius", "localization_score", "candidate_radius"
#: In a checkpoint, this begins the name of the noise that is carried along with a variable.
NOISE_PREFIX = "model error of "

OBSERVATIONS, BIAS, TRAJECTORY = "observations", "bias", "trajectory"
OBS_BIAS = "obs_bias"
