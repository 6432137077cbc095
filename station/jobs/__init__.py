"""A run's life: request, dispatch, measurement and evaluation."""
