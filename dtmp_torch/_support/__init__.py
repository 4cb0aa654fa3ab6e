"""What every layer uses: checks, tensor helpers, random numbers, memory, threads, peers and safe files."""
