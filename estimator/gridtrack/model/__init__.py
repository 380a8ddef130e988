"""The kinds of point, the state's columns, and h(x) with its Jacobian."""
