"""What a plan can choose (sites and switch states), the weather, and the limits it must meet."""
