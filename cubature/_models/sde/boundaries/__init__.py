"""Where an equation lives: which bounds no path crosses, and what kind of boundary each is."""
