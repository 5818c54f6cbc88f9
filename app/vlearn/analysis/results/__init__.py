"""What fits and evaluations return, as figures and as words."""
