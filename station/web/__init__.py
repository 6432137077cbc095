"""The operator's page. It keeps no state of a run: it shows the `Station` and asks things of it."""
