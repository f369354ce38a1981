"""From stamps to steps: the zone, the step's length, and where each row falls."""
