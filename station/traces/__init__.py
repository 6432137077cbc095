"""What a run records: samples, and the trace that they make."""
