"""What is read from or written to a file, and every migration of it."""
