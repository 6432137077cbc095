"""Designing excitations."""
