"""What clips and streams share, between the entry points and the methods."""
