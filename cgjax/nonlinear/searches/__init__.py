"""Line searches. All share one bracketing loop, and differ in where they start and stop."""
