"""The search for several minima: scouts find new valleys, local searches descend them, and a judge compares."""
