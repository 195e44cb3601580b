"""Vector algebra on pytrees, checks on arguments, statuses, the failure policy and progress."""
