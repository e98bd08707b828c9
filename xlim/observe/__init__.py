"""What an instrument and its pipeline do to a cube."""
