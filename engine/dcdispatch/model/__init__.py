"""Between a case and the mathematics: from kW and names to per unit and numbers, and back."""
