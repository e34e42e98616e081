"""The jump rule and the two kinds of draw. Nothing here knows of PyMC."""
