"""An equation on a lattice: the survey of its paths, the axes, and the children of a node."""
