"""What would be offered in a state, and why. Nothing here draws or stores."""
