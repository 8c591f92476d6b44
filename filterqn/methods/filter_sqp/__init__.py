"""Filter SQP: the loop, the filter, restoration, recovery and the stopping test."""
