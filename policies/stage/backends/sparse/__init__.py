"""A dual simplex on sparse factors, for stages of hundreds to thousands of rows and for piecewise-linear costs."""
