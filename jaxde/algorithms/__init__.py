"""One short recipe over the operators for each family, and the table of names."""
