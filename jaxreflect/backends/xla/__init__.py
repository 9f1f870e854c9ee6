"""What makes many chains fast and safe on XLA."""
