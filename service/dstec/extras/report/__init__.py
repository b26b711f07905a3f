"""`dstec report`: how the feeds have done, from the tables of files and alerts."""
