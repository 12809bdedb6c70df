"""What a study runs: its algorithms, problems and cells, as they are typed in commands and files."""
