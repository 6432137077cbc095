"""A second process that switches outputs off if the station dies."""
