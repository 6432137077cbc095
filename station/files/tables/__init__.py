"""Reading the small tables that users keep: serials, capacities and half-cell curves."""
