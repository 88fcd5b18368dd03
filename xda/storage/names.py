"""The names that a run and its archive use."""

#: The latest format. An archive has the earliest one that can describe it.
FORMAT = 2
METADATA, CHECKPOINT, MASK = "zarr.json", "checkpoint", "mask"
#: The root's attributes that format 2 adds.
RENAMED, WRITER = "xda_names", "xda_writer"
#: The codec that ends each chunk in a checksum, of 4 bytes.
CHECKSUM = {"name": "crc32c"}
#: The group of what a run chose for itself, and the names in it.
TUNING, FACTOR = "tuning", "inflation_factor"
RADIUS, SCORE, CANDIDATE = "localization_radius", "localization_score", "candidate_radius"
#: In a checkpoint, this begins the name of the noise that is carried along with a variable.
NOISE_PREFIX = "model error of "

OBSERVATIONS, BIAS, TRAJECTORY = "observations", "bias", "trajectory"
OBS_BIAS, FAILURES = "obs_bias", "failures"
