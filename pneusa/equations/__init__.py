"""What a PDE is: its text, parsed once, and everything that derives from it symbolically."""
