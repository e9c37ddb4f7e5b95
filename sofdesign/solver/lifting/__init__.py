"""The paper's method: the lifted relaxation, the penalty loop and its reference form."""
