"""Between a case and the mathematics: kW and names on one side, per unit and numbers on the other."""
