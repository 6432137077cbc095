"""Neware cyclers, through BTS 8: its step files and its API. Not yet run against a real one."""
