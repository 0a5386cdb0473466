"""What a plan is and how it is judged: sites, switch states, weather, cost and measures."""
