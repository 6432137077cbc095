"""What is said about a cell: results and grades."""
