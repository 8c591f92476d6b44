"""What can be learnt about a problem from the point where a solve ended."""
