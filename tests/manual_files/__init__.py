"""The files that the manual's examples read, as a user would have them.

A module here is named after its page, with underscores: `model_files.py` serves model-files.md, and
`reference_model_files.py` serves reference/model-files.md. Its `write()` fills the working folder.
"""
