"""Statistics, tables, figures and exports."""
