"""Global ionosphere maps: IONEX, scores against the arcs, and plots."""
