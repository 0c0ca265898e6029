"""What single cells and names mean: numbers, times, zones and column names."""
