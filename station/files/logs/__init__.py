"""Reading cyclers' logs as traces."""
