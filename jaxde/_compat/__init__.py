"""What serves only programs of earlier releases: their module paths, as aliases, and the names that only they used."""
