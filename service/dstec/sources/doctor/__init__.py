"""`dstec doctor`: a first look at an archive, with few requests and no broker."""
