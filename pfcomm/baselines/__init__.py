"""Classical receivers and closed-form theory."""
