"""The vector fields of an equation, and their flows: closed if possible, and else solved."""
