"""The public ways to validate, and working out from their arguments what is validated."""
