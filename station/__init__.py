"""Lithium-ion state of health from a short test against the cell's own reference."""
