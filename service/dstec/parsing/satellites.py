"""The satellites' names, by the codes that file names and messages use."""

SATELLITE_NAMES = {
    "CS2": "CryoSat-2",
    "H2A": "HY-2A",
    "H2C": "HY-2C",
    "H2D": "HY-2D",
    "JA2": "Jason-2",
    "JA3": "Jason-3",
    "S3A": "Sentinel-3A",
    "S3B": "Sentinel-3B",
    "S6A": "Sentinel-6A",
    "SRL": "SARAL",
    "SWO": "SWOT",
}
