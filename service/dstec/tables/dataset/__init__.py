"""The permanent Parquet dataset."""
