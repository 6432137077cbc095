"""Finding the charges and discharges in a logged trace, and estimating from them."""
