"""Each kind of fit, as the method's steps; and the state that it leaves."""
