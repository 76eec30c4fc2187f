"""Maps of the data's frame onto the unit cube: the interface, and the links and margins."""
