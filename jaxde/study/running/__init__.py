"""Computing a study's cells, on this machine or on a cluster."""
