"""`dstec doctor`: a first look at an archive."""
