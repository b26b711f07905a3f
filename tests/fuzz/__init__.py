"""Coverage-guided fuzzing of the three parsers: `make fuzz`."""
