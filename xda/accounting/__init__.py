"""The account of an input: each label that could change what a number means is used, or named.

`topics` tells what a column or variable seems to be about, from its name, attributes and contents.
The readers, the analysis and `xda inspect` each compare that with what they used.
"""
