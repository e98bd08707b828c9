"""Models of the sky's power, of the response to it, and of the noise."""
