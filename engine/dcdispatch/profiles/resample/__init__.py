"""From a series on its own grid to values on the case's, with gaps filled if that is asked."""
