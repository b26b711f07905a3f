"""`dstec replay`: the real daemon on past files, as if they were arriving now."""
