"""Alembic migrations: one for each version of the format, run when an archive is opened."""
