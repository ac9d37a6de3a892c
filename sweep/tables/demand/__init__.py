"""Tables of demand: a log with a row for each customer, or a report with one for each interval."""
