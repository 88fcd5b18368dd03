"""Random fields, perturbed ensembles and model error."""
