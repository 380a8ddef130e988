"""Tables of points, switches and readings, as CSV or workbooks."""
