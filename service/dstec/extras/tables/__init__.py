"""Records and arcs as tables: DataFrames, CSV, Parquet and the permanent dataset."""
