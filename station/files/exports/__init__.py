"""Writing traces, results, cells and protocols for other programs."""
