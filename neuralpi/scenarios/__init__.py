"""What happens in each scenario, and every random draw."""
