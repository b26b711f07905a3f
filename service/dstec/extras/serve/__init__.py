"""`dstec serve`: the tables over HTTP, as HAPI and GeoJSON."""
