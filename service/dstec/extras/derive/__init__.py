"""Making dSTEC files from raw DORIS RINEX. It is a producer beside the daemon, not part of it."""
