"""What runs a recurrence: the attempt, the rescue, and the derivative rule. Start at `drive.py`."""
