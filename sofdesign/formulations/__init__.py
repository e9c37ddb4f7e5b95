"""Matrix inequalities for a loop and a goal, centred at the present gain."""
